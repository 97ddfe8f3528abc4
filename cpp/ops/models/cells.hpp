// Passes over a model's values, alone or beside the data's.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "ops/models/tensors.hpp"

namespace tensketch::models {

// For each slice of the middle axis, the sums of (x - m)², m² and x², as the rows of `out`. Both
// are multiplied by `scale`, and x is cut off where its square would overflow.
void squares_by_slice(Folded<double> x, const double* m, double scale, Matrix<double> out,
                      Team& team);

// Copies the numbers that are not NaN to `out`. Returns whether none of them is infinite.
template <class T>
bool copy_known(std::span<const T> values, T* out, Team& team);

// The places of the `count` highest values, from the highest. Of equal ones the first comes first.
template <class T>
std::vector<std::int64_t> highest(std::span<const T> values, Size count);

template <class T>
bool has_any_below(std::span<const T> values, T bound, Team& team);

}  // namespace tensketch::models
