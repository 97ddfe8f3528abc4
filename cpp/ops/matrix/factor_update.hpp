// One step of alternating least squares on a CP factor, in a single pass over its rows.
#pragma once

#include <span>

#include "base/team.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

// The best rows are product * solution. If there are `rounds`, they are instead found by that many
// rounds of best[r] = shrink((product * solution)[r] - coupling[r] . best), from the old rows:
// see ColumnRounds.
// The new rows are old + relaxation * (best - old), where the old are first scaled by `old_scales`.
template <class T>
struct FactorUpdate {
  PaddedMatrix<T> product;
  PaddedMatrix<T> old;
  std::span<const T> old_scales;
  Matrix<const T> solution;
  Matrix<const T> coupling;
  std::span<const T> thresholds;
  bool nonnegative;
  Size rounds;
  T relaxation;
};

// Also writes the new factor's Gram matrix, and each column's inner product with `product`.
template <class T>
PaddedMatrix<T> update_factor(const FactorUpdate<T>& update, Matrix<double> gram,
                              Matrix<double> inner, Team& team);

}  // namespace tensketch
