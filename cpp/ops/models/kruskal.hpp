// The values of a weighted sum of rank-one terms.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "ops/models/tensors.hpp"

namespace tensketch::models {

template <class T>
struct Terms {
  std::span<const T> weights;
  std::vector<Tensor<T>> factors;  // matrices, with a column for each weight
};

// The whole tensor, row-major.
template <class T>
Tensor<T> kruskal_block(Terms<T> terms, Team& team);

// Its cells at `coords`, which has a row for each mode. They are summed in float64.
template <class T>
void kruskal_cells(Terms<T> terms, Matrix<const std::int64_t> coords, std::span<double> out,
                   Team& team);

}  // namespace tensketch::models
