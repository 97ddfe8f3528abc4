#include "ops/dense_norm.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <functional>
#include <numeric>
#include <vector>

#include "base/careful_sum.hpp"
#include "kernels/dispatch.hpp"
#include "ops/load_tile.hpp"

namespace tensketch {

namespace {

// The array's numbers, if they are doubles with no gaps between them.
const double* packed_doubles(const DenseView& view) {
  Size stride = sizeof(double);
  if (view.type.kind != 'f' || view.type.bytes != stride ||
      reinterpret_cast<std::uintptr_t>(view.data) % sizeof(double) != 0) {
    return nullptr;
  }
  for (Size axis = view.order() - 1; axis >= 0; stride *= view.shape[axis--]) {
    if (view.shape[axis] > 1 && view.strides[axis] != stride) return nullptr;
  }
  return reinterpret_cast<const double*>(view.data);
}

}  // namespace

Magnitudes measure_dense(const DenseView& view, double scale, Team& team) {
  constexpr Size kCells = 2048;
  const double* packed = scale == 1 ? packed_doubles(view) : nullptr;
  const Size cells =
      std::accumulate(view.shape.begin(), view.shape.end(), Size{1}, std::multiplies());
  const Tiling tiling = row_major_tiling(view.shape, kCells);
  const Size count = packed != nullptr ? ceil_div(cells, kCells) : tiling.count();
  std::vector<CarefulSum> sums(team.threads());
  std::vector<double> largest(team.threads());
  team.run_blocks(count, 32, [&](Size part, Range numbers) {
    std::array<double, kCells> copy;
    double most = largest[part];
    CarefulSum sum = sums[part];
    for (Size number = numbers.begin; number < numbers.end; ++number) {
      if (packed != nullptr) {
        const Size first = number * kCells;
        sum.add(
            kernels<double>().sum_squares(std::min(kCells, cells - first), packed + first, &most));
      } else {
        const Tile tile = tiling[number];
        load_tile(view, tile, scale, copy.data());
        sum.add(kernels<double>().sum_squares(cells_in(tile), copy.data(), &most));
      }
    }
    sums[part] = sum;
    largest[part] = most;
  });
  return {std::ranges::max(largest), total_of(sums)};
}

}  // namespace tensketch
