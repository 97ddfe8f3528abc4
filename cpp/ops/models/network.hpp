// Arrays that bonds join into a tree: a Tucker model, a train or a tree network. Each array comes
// before the one neighbour that is its parent.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "ops/models/tensors.hpp"

namespace tensketch::models {

template <class T>
using Network = std::vector<Tensor<T>>;

// Checks the bonds, and returns the length of each mode.
template <class T>
std::vector<Size> sides_of(const Network<T>& network);

// The whole tensor, with an axis for each mode. It is row-major unless the tree mixes the modes.
template <class T>
Tensor<T> network_block(Network<T> network, RangeWatch& watch, Team& team);

// Its cells at `coords`, which has a row for each mode. If it `rescales`, each cell carries an
// exponent, which is added to `exponent` at the end.
void network_cells(Network<double> network, Matrix<const std::int64_t> coords, bool rescales,
                   Size exponent, std::span<double> out, RangeWatch& watch, Team& team);

// The norm, from Gram matrices. There is none if terms cancel or are extreme in size, since a
// square then keeps too few digits.
std::optional<double> network_norm(Network<double> network, Team& team);

void check_cells(Matrix<const std::int64_t> coords, std::span<const Size> sides);

}  // namespace tensketch::models
