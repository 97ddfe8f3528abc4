#include "ops/dense/sketched_gram.hpp"

#include <algorithm>
#include <map>
#include <numeric>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"
#include "ops/dense/load_tile.hpp"
#include "ops/dense/tile_product.hpp"

namespace tensketch {

namespace {

// A portion of a tile is converted, measured and added while it is in the first-level cache.
constexpr Size kPortionCells = 2048;

// The numbers of some tiles of one shape.
using TileGroup = std::vector<Size>;

std::vector<TileGroup> distant_groups(const Tiling& tiling, Size merged) {
  std::map<std::vector<Size>, TileGroup> by_sides;  // tiles at an edge are smaller
  for (Size number = 0; number < tiling.count(); ++number) {
    by_sides[sides_of(tiling[number])].push_back(number);
  }
  std::vector<TileGroup> groups;
  for (const auto& [sides, numbers] : by_sides) {
    const Size first = length(groups);
    const Size count = ceil_div(length(numbers), merged);
    groups.resize(first + count);
    for (Size at = 0; at < length(numbers); ++at) groups[first + at % count].push_back(numbers[at]);
  }
  return groups;
}

// One thread's buffers and sums.
class Merger {
 public:
  Merger(const MergedFibres& fibres, const Tiling& tiling, Meter* meter)
      : fibres_(fibres),
        tiling_(tiling),
        meter_(meter),
        side_(fibres.view.shape[fibres.axis]),
        tile_cells_(cells_in(tiling[0])),
        sum_(tile_cells_ + kernels<float>().lanes),
        portion_(kPortionCells),
        term_(side_ * side_ + kernels<float>().lanes, 0) {}

  // Adds the Gram matrix of the sum of some tiles.
  void add_group(const TileGroup& numbers, double* gram, Team& team) {
    const Tile first = tiling_[numbers[0]];
    std::fill_n(sum_.data(), cells_in(first), 0.0F);
    for (const Size number : numbers) {
      add_tile(number);
      team.checkpoint();
    }
    const Folded<float> folded = fold<float>(sum_.data(), sides_of(first), fibres_.axis);
    multiplier_.cross(folded, folded, true, term_.data());
    for (Size at = 0; at < side_ * side_; ++at) gram[at] += term_[at];
  }

 private:
  void draw_signs(Size number, Size count) {
    constexpr Size kBits = 64;
    signs_.resize(round_up(count, kBits));
    for (Size first = 0; first < count; first += kBits) {
      const auto bits = fibres_.signs(number * tile_cells_ + first)[0];
      for (Size bit = 0; bit < kBits; ++bit) {
        signs_[first + bit] = 1.0F - 2.0F * static_cast<float>((bits >> bit) & 1);
      }
    }
  }

  void add_tile(Size number) {
    const Tile tile = tiling_[number];
    const Size after = cells_in(tile, {fibres_.axis + 1, length(tile)});
    draw_signs(number, cells_in(tile) / side_);
    const Tiling portions = row_major_tiling(sides_of(tile), kPortionCells);
    for (Size part = 0, done = 0, count = portions.count(); part < count; ++part) {
      Tile portion = portions[part];
      for (Size axis = 0; axis < length(tile); ++axis) {
        portion[axis] = {tile[axis].begin + portion[axis].begin,
                         tile[axis].begin + portion[axis].end};
      }
      load_tile(fibres_.view, portion, fibres_.scale, portion_.data());
      if (meter_ != nullptr) meter_->add(fibres_.view, portion, fibres_.scale);
      add_portion({done, done + cells_in(portion)}, after);
      done += cells_in(portion);
    }
  }

  // The cells are numbered within the tile, whose fibres have entries `after` apart.
  void add_portion(Range cells, Size after) {
    const Size line = after == 1 ? side_ : after;
    for (Size at = cells.begin; at < cells.end;) {
      const Size count = std::min(line - at % line, cells.end - at);
      const float* __restrict signs = signs_.data() + at / (side_ * after) * after + at % after;
      const float* __restrict from = portion_.data() + (at - cells.begin);
      float* __restrict to = sum_.data() + at;
      if (after == 1) {
        for (Size i = 0; i < count; ++i) to[i] += signs[0] * from[i];
      } else {
        for (Size i = 0; i < count; ++i) to[i] += signs[i] * from[i];
      }
      at += count;
    }
  }

  const MergedFibres& fibres_;
  const Tiling& tiling_;
  Meter* meter_;
  Size side_, tile_cells_;
  Buffer<float> sum_, portion_, term_;
  std::vector<float> signs_;
  TileMultiplier<float> multiplier_;
};

}  // namespace

Magnitudes sketched_gram(const MergedFibres& fibres, bool measures, Matrix<double> out,
                         Team& team) {
  const std::vector<Size>& shape = fibres.view.shape;
  std::vector<Size> order(shape.size());
  std::iota(order.begin(), order.end(), 0);
  const Tiling tiling(shape, fibres.tile, order);
  require(fibres.axis >= 0 && fibres.axis < length(shape) && tiling.portions(fibres.axis) == 1 &&
              out.rows == shape[fibres.axis] && out.cols == out.rows && fibres.merged > 0,
          "a Gram matrix needs whole fibres, in groups of one or more tiles");
  const std::vector<TileGroup> groups = distant_groups(tiling, fibres.merged);
  const Size parts = std::min(team.parts(length(groups), 1), affordable_copies(out.size() * 16, 0));
  std::vector<Buffer<double>> sums(parts);
  std::vector<Meter> meters(parts);
  team.run(parts, [&](Size part) {
    sums[part] = Buffer<double>(out.size(), 0);
    Merger merger(fibres, tiling, measures ? &meters[part] : nullptr);
    for (Size group = part; group < length(groups); group += parts) {
      merger.add_group(groups[group], sums[part].data(), team);
    }
  });
  sum_copies(sums, out.cols, out, team);
  for (Size row = 0; row < out.rows; ++row) {
    for (Size col = 0; col < row; ++col) out.row(col)[row] = out.row(row)[col];
  }
  return total_of(meters);
}

}  // namespace tensketch
