#include "ops/observed/fill_gaps.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "base/blas.hpp"
#include "base/buffer.hpp"
#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kFillBlock = 1 << 15;  // cells that one task multiplies or sums
constexpr Size kLeastFibres = 256;    // in one product, which must pay for packing its matrix

// out = in times the weight's matrix, or that added to `out`.
void weigh_mode(const ModeWeight& weight, const float* in, float* out, Size count, bool adds,
                Team& team) {
  const Size side = weight.matrix.rows, after = weight.after, slab = side * after;
  const Operand<float> matrix{weight.matrix.data, side};
  const Size width = std::max(kFillBlock / side, kLeastFibres);
  if (after == 1) {
    team.share_blocks(count / side, width, [&](Range rows) {
      const Size at = rows.begin * side;
      gemm<float>({rows.size(), side, side}, {in + at, side}, matrix, out + at, side, adds);
    });
    return;
  }
  const Size portions = ceil_div(after, width);
  team.share_blocks(count / slab * portions, ceil_div(kFillBlock, slab), [&](Range tasks) {
    for (Size task = tasks.begin; task < tasks.end; ++task) {
      const Range some = Range{0, after}.portion(task % portions, portions);
      const Size at = task / portions * slab + some.begin;
      gemm<float>({side, some.size(), side}, matrix, {in + at, after}, out + at, after, adds);
    }
  });
}

// Calls change(cells) on each block, and returns the inner product of `left` and `right` after it.
template <class Change>
double changed_inner(const float* left, const float* right, Size count, Team& team,
                     const Change& change) {
  std::vector<double> sums(ceil_div(count, kFillBlock));
  team.share_blocks(length(sums), 1, [&](Range blocks) {
    for (Size block = blocks.begin; block < blocks.end; ++block) {
      const Range cells{block * kFillBlock, std::min((block + 1) * kFillBlock, count)};
      change(cells);
      std::array<float, 16> lanes{};
      Size at = cells.begin;
      for (; at + length(lanes) <= cells.end; at += length(lanes)) {
        for (Size k = 0; k < length(lanes); ++k) lanes[k] += left[at + k] * right[at + k];
      }
      for (; at < cells.end; ++at) lanes[0] += left[at] * right[at];
      sums[block] = std::accumulate(lanes.begin(), lanes.end(), 0.0);
    }
  });
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

}  // namespace

void fill_gaps(std::span<float> cells, std::span<const bool> is_gap,
               const std::vector<ModeWeight>& weights, Size steps, Team& team) {
  const Size count = length(cells);
  require(length(is_gap) == count && !weights.empty(), "expected a flag for each cell");
  for (const auto& [matrix, after] : weights) {
    require(
        matrix.rows == matrix.cols && matrix.rows * after > 0 && count % (matrix.rows * after) == 0,
        "a matrix does not match the array");
  }
  const Buffer<float> slopes(count), directions(count), products(count);
  float* const y = cells.data();
  float* const slope = slopes.data();
  float* const direction = directions.data();
  float* const moved = products.data();
  const auto* flags = reinterpret_cast<const unsigned char*>(is_gap.data());
  const auto weigh = [&](const float* in, float* out) {
    for (Size w = 0; w < length(weights); ++w) weigh_mode(weights[w], in, out, count, w > 0, team);
  };

  weigh(y, slope);
  double size = changed_inner(slope, slope, count, team, [=](Range some) {
    for (Size i = some.begin; i < some.end; ++i) {
      direction[i] = slope[i] *= static_cast<float>(flags[i]);
    }
  });
  for (Size step = 0; step < steps; ++step) {
    weigh(direction, moved);
    const double curvature = changed_inner(direction, moved, count, team, [](Range) {});
    if (!(curvature > 1e-30)) break;
    const double last = size;
    const auto stride = static_cast<float>(size / curvature);
    size = changed_inner(slope, slope, count, team, [=](Range some) {
      for (Size i = some.begin; i < some.end; ++i) y[i] -= stride * direction[i];
      for (Size i = some.begin; i < some.end; ++i) {
        slope[i] -= stride * moved[i] * static_cast<float>(flags[i]);
      }
    });
    const auto kept = static_cast<float>(size / last);
    team.share_blocks(count, kFillBlock, [=](Range some) {
      for (Size i = some.begin; i < some.end; ++i) direction[i] = kept * direction[i] + slope[i];
    });
  }
}

}  // namespace tensketch
