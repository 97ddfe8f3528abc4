// CountSketch of a matrix in SciPy's compressed forms, with no conversion and no sort.
#pragma once

#include <span>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "ops/sketch/tensor_hash.hpp"

namespace tensketch {

// The lines are the rows of a CSR matrix, or the columns of a CSC matrix.
template <class Index, class T>
struct Compressed {
  std::span<const Index> starts;
  std::span<const Index> indices;
  std::span<const T> values;
  Size line_length;
};

template <class Index, class T>
struct CompressedResult {
  Buffer<Index> starts;
  Buffer<Index> indices;  // without repeats, in no order within a line
  Buffer<T> values;
};

// Refuses index pointers or indices that are out of range.
template <class Index, class T>
void check_compressed(const Compressed<Index, T>& matrix, Team& team);

// `hash` has one mode: 0 merges the lines, and 1 merges the indices within each line.
template <class Index, class T>
CompressedResult<Index, T> sketch_compressed(const Compressed<Index, T>& matrix,
                                             const TensorHash& hash, Team& team);

}  // namespace tensketch
