#include "ops/dense/dense_norm.hpp"

#include <algorithm>
#include <array>
#include <cstdint>

#include "kernels/dispatch.hpp"
#include "ops/dense/load_tile.hpp"

namespace tensketch {

namespace {

// So few squares can be summed with no compensation.
constexpr Size kCellsPerSum = 2048;
constexpr Size kShortestRun = 128;  // a shorter run of doubles is not read where it lies

}  // namespace

void Meter::add(Size count, const double* values) {
  for (Size done = 0; done < count; done += kCellsPerSum) {
    const Size some = std::min(kCellsPerSum, count - done);
    squares_.add(kernels<double>().sum_squares(some, values + done, &largest_));
  }
}

void Meter::add(const DenseView& view, const Tile& tile, double scale) {
  Size spacing = 0;
  const Size outer = start_of_run(tile, view.strides, spacing);
  const Size run = cells_in(tile, {outer, view.order()});
  if (scale == 1 && view.holds<double>() && spacing == sizeof(double) && run >= kShortestRun) {
    for_each_offset(tile, view.strides, outer, [&](Size offset) {
      add(run, reinterpret_cast<const double*>(view.data + offset));
    });
    return;
  }
  std::array<double, kCellsPerSum> copy;
  const Tiling portions = row_major_tiling(sides_of(tile), kCellsPerSum);
  for (Size number = 0, count = portions.count(); number < count; ++number) {
    Tile portion = portions[number];
    for (Size axis = 0; axis < view.order(); ++axis) {
      portion[axis] = {tile[axis].begin + portion[axis].begin,
                       tile[axis].begin + portion[axis].end};
    }
    load_tile(view, portion, scale, copy.data());
    add(cells_in(portion), copy.data());
  }
}

Magnitudes total_of(const std::vector<Meter>& meters) {
  double largest = 0;
  std::vector<CarefulSum> sums;
  for (const Meter& meter : meters) {
    largest = std::max(largest, meter.largest_);
    sums.push_back(meter.squares_);
  }
  return {largest, total_of(sums)};
}

Magnitudes measure_dense(const DenseView& view, double scale, Team& team) {
  const Tiling tiling = row_major_tiling(view.shape, 32 * kCellsPerSum);
  std::vector<Meter> meters(team.threads());
  team.run_blocks(tiling.count(), 1, [&](Size part, Range numbers) {
    for (Size number = numbers.begin; number < numbers.end; ++number) {
      meters[part].add(view, tiling[number], scale);
    }
  });
  return total_of(meters);
}

}  // namespace tensketch
