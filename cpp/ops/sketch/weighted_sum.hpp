// The step by which a running sketch takes in a term.
#pragma once

#include <span>

#include "base/team.hpp"

namespace tensketch {

// out = a * first + b * second, where an empty `second` is zero. Returns whether all is finite.
bool weighted_sum(double a, std::span<const double> first, double b, std::span<const double> second,
                  std::span<double> out, Team& team);

}  // namespace tensketch
