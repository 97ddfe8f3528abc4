#include "ops/sketch/dense_sketch.hpp"

#include <algorithm>
#include <array>
#include <vector>

#include "ops/common/padded.hpp"
#include "ops/dense/load_tile.hpp"

namespace tensketch {

namespace {

constexpr Size kTileCells = 2048;

class DenseSketcher {
 public:
  DenseSketcher(const DenseView& view, const TensorHash& hash, double scale)
      : view_(view),
        size_(static_cast<Id>(hash.size)),
        scale_(scale),
        tables_(view.order()),
        strides_(view.order()) {
    for (Size i = 0; i < length(hash.modes); ++i) tables_[hash.modes[i]] = hash.tables[i].data();
    cells_ = tables_.back() != nullptr ? hash.size : 1;
    for (Size axis = view.order() - 1; axis >= 0; --axis) {
      if (tables_[axis] != nullptr) continue;
      strides_[axis] = cells_;
      cells_ *= view.shape[axis];
    }
    if (tables_.back() != nullptr) return;
    bucket_stride_ = cells_;
    cells_ *= hash.size;
  }

  [[nodiscard]] Size cells() const { return cells_; }
  [[nodiscard]] bool keeps(Size axis) const { return tables_[axis] == nullptr; }

  void add(const Tile& region, double* sums, Team& team) const {
    std::vector<Size> shape;
    shape.reserve(region.size());
    for (const Range& range : region) shape.push_back(range.size());
    const Tiling tiling = row_major_tiling(shape, kTileCells);
    std::array<double, kTileCells> values;
    for (Size number = 0, count = tiling.count(); number < count; ++number) {
      Tile tile = tiling[number];
      for (Size axis = 0; axis < view_.order(); ++axis) {
        tile[axis] = {tile[axis].begin + region[axis].begin, tile[axis].end + region[axis].begin};
      }
      load_tile(view_, tile, scale_, values.data());
      add_lines(tile, 0, 0, values.data(), sums);
      team.checkpoint();
    }
  }

 private:
  // `cell` and `sums` account for the axes before `axis`. Returns the first value not used.
  double* add_lines(const Tile& tile, Size axis, SignedBucket cell, double* values,
                    double* sums) const {
    const Range range = tile[axis];
    const SignedBucket* table = tables_[axis];
    if (axis + 1 < view_.order()) {
      for (Size i = range.begin; i < range.end; ++i) {
        const SignedBucket next = table != nullptr ? combine(cell, table[i], size_) : cell;
        values = add_lines(tile, axis + 1, next, values, sums + i * strides_[axis]);
      }
      return values;
    }
    if (table == nullptr) {
      double* __restrict line = sums + bucket_of(cell) * bucket_stride_ + range.begin;
      const double sign = sign_of(cell);
      for (Size i = 0; i < range.size(); ++i) line[i] += sign * values[i];
    } else {
      std::array<Id, kTileCells> buckets;
      kernels_.shift_cells(range.size(), table + range.begin, cell, size_, buckets.data());
      kernels_.apply_signs(range.size(), buckets.data(), values);
      for (Size i = 0; i < range.size(); ++i) sums[buckets[i]] += values[i];
    }
    return values + range.size();
  }

  const DenseView& view_;
  const Kernels<double>& kernels_ = kernels<double>();
  Id size_;
  double scale_;
  std::vector<const SignedBucket*> tables_;
  std::vector<Size> strides_;
  Size bucket_stride_ = 1;
  Size cells_ = 1;
};

}  // namespace

void sketch_dense(const DenseView& view, const TensorHash& hash, double scale,
                  std::span<double> out, Team& team) {
  require(view.order() > 0, "the array has no axes");
  hash.check(view.shape);
  Tile whole;
  for (const Size side : view.shape) whole.push_back({0, side});
  std::ranges::fill(out, 0);
  const Size total = cells_in(whole);
  if (total == 0) return;
  const DenseSketcher sketcher(view, hash, scale);
  require(sketcher.cells() == length(out), "the result does not match the array");

  // Threads that split a kept axis write apart. Otherwise each needs a copy of the result.
  Size parts = team.parts(total, kCopyGrain);
  const Size copies = affordable_copies(length(out) * Size{sizeof(double)}, 0);
  const bool is_small = copies >= parts && length(out) * parts * 16 <= total;
  Size split = 0;
  const auto merit = [&](Size axis) {
    const Size room = std::min(view.shape[axis], 4 * parts);
    return sketcher.keeps(axis) || is_small ? room : 0;
  };
  for (Size axis = 1; axis < view.order(); ++axis)
    split = merit(axis) > merit(split) ? axis : split;
  parts = merit(split) == 0 ? 1 : std::min(parts, view.shape[split]);
  const bool shared = parts == 1 || sketcher.keeps(split);

  std::vector<Buffer<double>> sums(parts);
  team.run(parts, [&](Size part) {
    Tile region = whole;
    region[split] = whole[split].portion(part, parts);
    if (!shared) sums[part] = Buffer<double>(length(out), 0);
    sketcher.add(region, shared ? out.data() : sums[part].data(), team);
  });
  if (!shared) sum_copies(sums, 1, Matrix<double>{out.data(), length(out), 1}, team);
}

}  // namespace tensketch
