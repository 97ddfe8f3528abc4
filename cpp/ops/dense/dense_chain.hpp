// Mode products of a dense array, a tile at a time. No unfolding is copied: a tile is read where it
// lies if it has the working type or float64, and is otherwise converted as it is loaded.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/dense.hpp"
#include "ops/dense/dense_norm.hpp"

namespace tensketch {

template <class T>
struct DenseStep {
  Size axis;
  Matrix<const T> matrix;  // side x rank
  Size tied;               // -1, or the axis of an earlier step that picks the matrix's column
};

// All the steps are made on one tile before the next is read.
template <class T>
struct DenseChain {
  DenseView view;
  std::vector<DenseStep<T>> steps;
  std::vector<Size> tile;
  double scale;
};

// The array's shape, with the rank in place of each step's axis, or 1 if the step is tied.
template <class T>
std::vector<Size> result_shape(const DenseChain<T>& chain);

// What a product can tell on the way, each of which saves a pass.
struct ProductFacts {
  bool is_finite;    // with `checks`: whether the result is sure to be finite
  Magnitudes input;  // with `measures`
};

template <class T>
ProductFacts multiply_dense(const DenseChain<T>& chain, bool checks, bool measures,
                            std::span<T> out, Team& team);

// The same for one step that shortens an axis of a row-major array, with whole fibres in a tile.
// The result replaces the array's first cells, which begin at `data`.
template <class T>
void shorten_dense(const DenseChain<T>& chain, T* data, Team& team);

// Let X and Y be the unfoldings along `axis` before and after the chain's one step or none, which
// must be on that axis. out = Y Y' if `symmetric`, and otherwise X Y'. With `measures`, it
// returns the magnitudes of X, taken while each tile is in the cache.
template <class T>
Magnitudes gram_dense(const DenseChain<T>& chain, Size axis, bool symmetric, bool measures,
                      Matrix<double> out, Team& team);

}  // namespace tensketch
