// The gaps of an array that is held whole, filled by least squares.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// A symmetric matrix Q that weighs one mode, which has `after` cells between its indices.
struct ModeWeight {
  Matrix<const float> matrix;
  Size after;
};

// Lowers the sum of <Y, Y times Q> over the weights by steps of conjugate gradients, which change
// only the gaps of Y. The products are quickest if the sides of the array ascend.
void fill_gaps(std::span<float> cells, std::span<const bool> is_gap,
               const std::vector<ModeWeight>& weights, Size steps, Team& team);

}  // namespace tensketch
