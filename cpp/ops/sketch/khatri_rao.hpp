// Products with a Khatri-Rao map: of a sparse tensor, and of another Khatri-Rao product.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/blas.hpp"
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

// Some points, one in each row, and the map of their coordinates. The points are a CSR matrix if
// they have `starts`, and its values are then at `points.data`.
struct MappedPoints {
  Operand<double> points;
  std::span<const std::int64_t> starts;
  std::span<const std::int64_t> indices;
  Matrix<const double> map;
};

// out = scale * the elementwise product of each factor's points times its map.
void multiply_mapped(const std::vector<MappedPoints>& factors, double scale, Matrix<double> out,
                     Team& team);

}  // namespace tensketch
