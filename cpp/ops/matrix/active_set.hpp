// Exact non-negative and L1-penalised least squares, for many rows that share a normal matrix.
#pragma once

#include <span>

#include "base/team.hpp"

namespace tensketch {

// For each row b of `products`, the row a that minimises a' normal a / 2 - b' a + l1' |a|.
// `normal` has a diagonal of ones, or zeros where a column is empty, and may be singular.
struct RowProblems {
  Matrix<const double> products;
  Matrix<const double> normal;
  std::span<const double> l1;
  bool nonnegative;
};

// Lawson and Hanson's method. With signs, it is the feature-sign search of Lee, Battle, Raina and
// Ng.
void solve_rows_exactly(const RowProblems& problems, Matrix<double> out, Team& team);

}  // namespace tensketch
