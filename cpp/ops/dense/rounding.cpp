#include "ops/dense/rounding.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kRoundingGrain = 1 << 14;  // a thread takes at least so many cells
constexpr Size kComparedAtOnce = 512;     // so many are converted at a time

}  // namespace

template <class T>
RoundingSums round_to_steps(std::span<const T> cells, double step, double up_from,
                            std::span<std::int64_t> integers, Team& team) {
  require(integers.empty() || integers.size() == cells.size(), "the result does not match");
  std::vector<RoundingSums> parts(team.threads());
  team.run_blocks(length(cells), kRoundingGrain, [&](Size part, Range block) {
    RoundingSums sums = parts[part];
    for (Size at = block.begin; at < block.end; ++at) {
      const double size = std::abs(cells[at]) / step;
      const auto integer = static_cast<std::int64_t>(std::min(0x1p61, size + (1 - up_from)));
      const double excess = size - static_cast<double>(integer);
      const Size is_live = integer > 0;
      sums.live += is_live;
      sums.excess += static_cast<double>(is_live) * excess;
      sums.squares += excess * excess;
      if (!integers.empty()) integers[at] = integer * (1 - 2 * Size{cells[at] < 0});
    }
    parts[part] = sums;
  });
  RoundingSums total;
  for (const auto& [live, excess, squares] : parts) {
    total = {total.live + live, total.excess + excess, total.squares + squares};
  }
  return total;
}

template <class T>
void to_units(std::span<const double> cells, const Units& units, std::span<T> out, Team& team) {
  require(out.size() == cells.size(), "the result does not match");
  team.share_blocks(length(cells), 4 * kRoundingGrain, [&](Range block) {
    const auto [offset, low, high, scale, are_whole] = units;
    const double unit = 1 / scale;  // the scale is a power of two
    for (Size at = block.begin; at < block.end; ++at) {
      out[at] = static_cast<T>(std::min(std::max(cells[at] + offset, low), high) * unit);
    }
    for (Size at = block.begin; are_whole && at < block.end; ++at) out[at] = std::rint(out[at]);
  });
}

Magnitudes measure_differences(const DenseView& left, const DenseView& right, double scale,
                               Team& team) {
  require(left.order() == 1 && left.shape == right.shape, "expected two vectors of one length");
  std::vector<Meter> meters(team.threads());
  team.run_blocks(left.shape[0], 4 * kRoundingGrain, [&](Size part, Range block) {
    std::array<double, kComparedAtOnce> ours;
    std::array<double, kComparedAtOnce> theirs;
    Meter meter = meters[part];
    for (Size first = block.begin; first < block.end; first += kComparedAtOnce) {
      const Size count = std::min(kComparedAtOnce, block.end - first);
      const auto read = [&](const DenseView& view, double* out) {
        read_numbers(view.type, view.data + first * view.strides[0], view.strides[0], count, out);
      };
      read(left, ours.data());
      read(right, theirs.data());
      for (Size at = 0; at < count; ++at) ours[at] = (ours[at] - theirs[at]) * scale;
      meter.add(count, ours.data());
    }
    meters[part] = meter;
  });
  return total_of(meters);
}

template RoundingSums round_to_steps(std::span<const float>, double, double,
                                     std::span<std::int64_t>, Team&);
template RoundingSums round_to_steps(std::span<const double>, double, double,
                                     std::span<std::int64_t>, Team&);
template void to_units(std::span<const double>, const Units&, std::span<float>, Team&);
template void to_units(std::span<const double>, const Units&, std::span<double>, Team&);

}  // namespace tensketch
