// Products with a stored matrix S whose columns each have the same few entries of one magnitude.
#pragma once

#include "base/team.hpp"
#include "ops/sketch/compressed_sketch.hpp"
#include "random/hash.hpp"

namespace tensketch {

// Column i of S has +weight or -weight in each of the rows that cells.row(i) names.
struct SparseSign {
  Matrix<const SignedBucket> cells;
  Size size;
  double weight;
};

// `count` row-major matrices, one after another. A column-major matrix is a stack of its columns.
template <class T>
struct MatrixStack {
  T* data;
  Size count;
  Size rows;
  Size cols;

  [[nodiscard]] Matrix<T> operator[](Size number) const {
    return {data + number * rows * cols, rows, cols};
  }
};

// out[b] = S in[b], summed in float64.
template <class T>
void sparse_sign_times(const SparseSign& map, MatrixStack<const T> in, MatrixStack<double> out,
                       Team& team);

// out[b] = S' in[b]
template <class T>
void sparse_sign_adjoint(const SparseSign& map, MatrixStack<const T> in, MatrixStack<T> out,
                         Team& team);

// out = S A for a CSR matrix A, or the transpose of that for a CSC matrix.
template <class Index, class T>
void sparse_sign_times(const SparseSign& map, const Compressed<Index, T>& matrix, bool is_csr,
                       Matrix<double> out, Team& team);

}  // namespace tensketch
