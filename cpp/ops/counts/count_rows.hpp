// The rows of one factor that make counts most likely, with the other factors held.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "ops/sparse/entry_products.hpp"

namespace tensketch {

// Entry e has the value x and the vector h: the elementwise product of factors[n][ids[n][e]].
struct CountRows {
  std::vector<std::span<const Id>> ids;
  std::vector<Matrix<const double>> factors;  // non-negative
  std::span<const double> values;
  // The sum of h over all the cells of a slice. If empty, only the listed cells count.
  std::span<const double> exposure;
};

// For each slice, the a >= 0 that maximises sum(x log(h . a)) - exposure . a. No row depends on
// another slice. An entry whose h is 0 is left out, as no row could explain it.
void solve_count_rows(const Groups& slices, const CountRows& problem, Matrix<double> out,
                      Team& team);

}  // namespace tensketch
