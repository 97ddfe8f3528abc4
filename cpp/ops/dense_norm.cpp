#include "ops/dense_norm.hpp"

#include <algorithm>
#include <array>
#include <vector>

#include "base/careful_sum.hpp"
#include "kernels/dispatch.hpp"
#include "ops/load_tile.hpp"

namespace tensketch {

Magnitudes measure_dense(const DenseView& view, double scale, Team& team) {
  constexpr Size kCells = 2048;
  const Tiling tiling = row_major_tiling(view.shape, kCells);
  std::vector<CarefulSum> sums(team.threads());
  std::vector<double> largest(team.threads());
  team.run_blocks(tiling.count(), 32, [&](Size part, Range numbers) {
    std::array<double, kCells> values;
    double most = largest[part];
    for (Size number = numbers.begin; number < numbers.end; ++number) {
      const Tile tile = tiling[number];
      load_tile(view, tile, scale, values.data());
      sums[part].add(kernels<double>().sum_squares(cells_in(tile), values.data(), &most));
    }
    largest[part] = most;
  });
  return {std::ranges::max(largest), total_of(sums)};
}

}  // namespace tensketch
