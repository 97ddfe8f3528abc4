// The Cholesky factorisation A = L L' of a small symmetric matrix, and solves with it.
//
// The factor holds L below its diagonal and L' above it, so that both substitutions run along rows.
// The diagonal holds the reciprocals of L's.
#pragma once

#include <cmath>
#include <numeric>

#include "base/views.hpp"

namespace tensketch {

// x = L^-1 x, for the first x.rows rows and columns of L.
[[gnu::always_inline]] inline void forward_substitute(Matrix<double> factor, Matrix<double> x) {
  for (Size k = 0; k < x.rows; ++k) {
    const double* __restrict below = factor.row(k);
    double* known = x.row(k);
    for (Size c = 0; c < x.cols; ++c) known[c] *= below[k];
    for (Size i = k + 1; i < x.rows; ++i) {
      for (Size c = 0; c < x.cols; ++c) x.row(i)[c] -= below[i] * known[c];
    }
  }
}

// Factors these rows in place, from the lower triangle. The rows above them must be factored.
// guard(pivot, diagonal) is given each squared pivot with A's own entry, and returns the one to
// use. Where that is not positive, the unknown is held at zero, and the result is false.
template <class Guard>
bool cholesky(Matrix<double> matrix, Range rows, const Guard& guard) {
  bool is_definite = true;
  for (Size i = rows.begin; i < rows.end; ++i) {
    double* row = matrix.row(i);
    forward_substitute(matrix, {row, i, 1});
    for (Size k = 0; k < i; ++k) matrix.row(k)[i] = row[k];
    const double pivot = guard(row[i] - std::transform_reduce(row, row + i, row, 0.0), row[i]);
    row[i] = pivot > 0 ? 1 / std::sqrt(pivot) : 0;
    is_definite = is_definite && pivot > 0;
  }
  return is_definite;
}

// x = A^-1 x, for the first x.rows rows and columns of A.
[[gnu::always_inline]] inline void cholesky_solve(Matrix<double> factor, Matrix<double> x) {
  forward_substitute(factor, x);
  for (Size k = x.rows - 1; k >= 0; --k) {
    const double* __restrict above = factor.row(k);
    double* known = x.row(k);
    for (Size c = 0; c < x.cols; ++c) known[c] *= above[k];
    for (Size i = 0; i < k; ++i) {
      for (Size c = 0; c < x.cols; ++c) x.row(i)[c] -= above[i] * known[c];
    }
  }
}

}  // namespace tensketch
