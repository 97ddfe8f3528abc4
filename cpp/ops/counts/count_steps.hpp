// Expectation and maximisation for counts under a CP model.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "kernels/count_tasks.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

// Entries in any order. Each id must be below the rows of its mode's factor.
template <class T>
struct CountEntries {
  std::vector<std::span<const Id>> ids;
  const T* values;  // may be null
  T scale;
};

template <class T>
struct ExpectedCounts {
  std::vector<PaddedMatrix<T>> counts;  // for each mode that was asked for
  RateSums totals;
};

// Divides each entry's value among the terms, in proportion to their rates there, and sums the
// responsibilities over each slice of the `wanted` modes. With no values, it sums the rates
// themselves. All modes come from one pass, which is cut by entries and so does not mind a short
// mode.
template <class T>
ExpectedCounts<T> sum_responsibilities(const CountEntries<T>& entries, std::span<const T> weights,
                                       const std::vector<PaddedMatrix<T>>& factors,
                                       std::span<const Size> wanted, Team& team);

template <class T>
struct CountStep {
  PaddedMatrix<T> fitted;
  PaddedMatrix<T> ahead;
  std::vector<double> ahead_sums;
};

// See CountSteps.
template <class T>
CountStep<T> step_counts(const PaddedMatrix<T>& counts, std::span<const T> scales,
                         std::span<const T> least, const PaddedMatrix<T>& last, T momentum,
                         Team& team);

}  // namespace tensketch
