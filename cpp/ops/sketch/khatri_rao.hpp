// A sparse tensor times the Khatri-Rao product of some of its modes' matrices.
#pragma once

#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"
#include "ops/sketch/sketch.hpp"

namespace tensketch {

// Each entry adds its value times the elementwise product of its rows of `matrices`, which belong
// to `modes`, to the row of `out` that is the sum of its offsets.
void khatri_rao_times(const Coo& coo, const std::vector<Size>& modes,
                      const std::vector<Matrix<const double>>& matrices,
                      const std::vector<Placement>& kept, double scale, Matrix<double> out,
                      Team& team);

}  // namespace tensketch
