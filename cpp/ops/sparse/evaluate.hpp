#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// The entries of a Tucker model at `coords`, which has a row for each mode. The first modes, for
// which there is no factor, are not compressed: `core` has their sides as its leading axes.
void evaluate_tucker(std::span<const double> core, const std::vector<Size>& kept_sides,
                     const std::vector<Matrix<const double>>& factors,
                     Matrix<const std::int64_t> coords, double* out, Team& team);

}  // namespace tensketch
