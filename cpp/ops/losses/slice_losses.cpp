#include "ops/losses/slice_losses.hpp"

#include <algorithm>
#include <numeric>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "ops/observed/slice_normals.hpp"

namespace tensketch {

namespace {

constexpr Size kLossColumns = 2;         // the loss and the squared error come first in a result
constexpr Size kBuiltInBlock = 192;      // so many cells and their design stay in the first cache
constexpr Size kCellsPerPart = 1 << 14;  // so many are worth waking a thread for

// One thread's block of cells, which may come from several slices.
class LossBlock {
 public:
  LossBlock(const SliceCells& cells, const std::vector<PaddedMatrix<double>>& others,
            const CellLoss& loss, Matrix<double> out, Team& team)
      : cells_(cells),
        loss_(loss),
        out_(out),
        team_(team),
        rank_(others[0].cols),
        width_(padded<double>(rank_)),
        room_(loss.block + 2 * kernels<double>().lanes),
        design_(room_ * width_, 0.0),
        columns_(kColumns * room_, 1.0),
        sums_((rank_ + 1) * width_) {
    for (Size mode = 0; mode < length(others); ++mode) {
      ids_.push_back(cells.ids[mode].data());
      tables_.push_back(others[mode].data);
      if (outgrows_cache<double>(others[mode].rows, rank_)) readable_ = length(cells.ids[mode]);
    }
  }

  void add_slice(Size slice, const double* row, Size place) {
    const Size begin = cells_.starts[slice];
    std::fill_n(out_.row(place), out_.cols, 0.0);
    for (Size first = begin, end = cells_.starts[slice + 1]; first < end;) {
      const Size count = std::min(end - first, loss_.block - held_);
      double* design = design_.data() + held_ * width_;
      kernels<double>().observed.hadamard_rows(
          {length(ids_), ids_.data(), tables_.data(), width_, readable_,
           cells_.shares_ids ? first - begin : first, count, design, width_});
      active_kernels().losses.row_dots(count, design, row, width_, column(kModel) + held_);
      std::copy_n(&cells_.values[first], count, column(kData) + held_);
      if (!cells_.weights.empty()) {
        std::copy_n(&cells_.weights[first], count, column(kWeights) + held_);
      }
      runs_.push_back({place, held_, count});
      first += count;
      held_ += count;
      if (held_ == loss_.block) flush();
    }
  }

  void flush() {
    if (held_ == 0) return;
    if (++flushes_ % kDesignRows == 0) team_.checkpoint();
    const LossCells cells{held_,           column(kData),      column(kModel), column(kValue),
                          column(kTarget), column(kCurvature), column(kError)};
    loss_.evaluate(cells);
    active_kernels().losses.weigh(cells, column(kWeights));
    for (const auto& [place, first, count] : runs_) {
      double* to = out_.row(place);
      *to++ += std::reduce(cells.value + first, cells.value + first + count);
      *to++ += std::reduce(cells.mean + first, cells.mean + first + count);
      if (out_.cols == kLossColumns) continue;
      active_kernels().losses.weighted_sums({rank_, count, design_.data() + first * width_,
                                             cells.curvature + first, cells.gradient + first,
                                             width_, sums_.data()});
      for (Size r = 0; r <= rank_; ++r) {
        for (Size c = 0; c < std::min(r + 1, rank_); ++c) *to++ += sums_[r * width_ + c];
      }
    }
    runs_.clear();
    held_ = 0;
  }

 private:
  enum Column : std::uint8_t { kData, kModel, kWeights, kValue, kTarget, kCurvature, kError };
  static constexpr Size kColumns = kError + 1;
  struct Run {
    Size place, first, count;
  };

  [[nodiscard]] double* column(Column which) const { return columns_.data() + which * room_; }

  const SliceCells& cells_;
  const CellLoss& loss_;
  Matrix<double> out_;
  Team& team_;
  Size rank_, width_, room_;
  Size readable_ = 0, held_ = 0, flushes_ = 0;
  Buffer<double> design_, columns_, sums_;
  std::vector<const Id*> ids_;
  std::vector<const double*> tables_;
  std::vector<Run> runs_;
};

}  // namespace

CellLoss built_in_loss(LossKind kind, double parameter) {
  return {[=](const LossCells& cells) { active_kernels().losses.evaluate(kind, parameter, cells); },
          kBuiltInBlock};
}

void slice_losses(const SliceCells& cells, const std::vector<PaddedMatrix<double>>& others,
                  std::span<const Size> slices, const PaddedMatrix<double>& rows,
                  const CellLoss& loss, Matrix<double> out, Team& team) {
  const Size rank = rows.cols;
  require(rank > 0 && !others.empty() && others.size() == cells.ids.size() &&
              rows.rows == length(slices) && out.rows == rows.rows &&
              (out.cols == kLossColumns || out.cols == kLossColumns + packed_size(rank)) &&
              (cells.weights.empty() || cells.weights.size() == cells.values.size()),
          "the factors do not match the cells");
  std::vector<Size> extents;
  for (const auto& factor : others) {
    require(factor.cols == rank, "the factors differ in rank");
    extents.push_back(factor.rows);
  }
  const Size listed = length(cells.ids[0]);
  std::vector<Size> ends{0};
  for (const Size slice : slices) {
    require(0 <= slice && slice + 1 < length(cells.starts), "there is no such slice");
    const Range own{cells.starts[slice], cells.starts[slice + 1]};
    require(0 <= own.begin && own.begin <= own.end && own.end <= length(cells.values) &&
                (cells.shares_ids ? own.size() : own.end) <= listed,
            "a slice runs past the cells");
    ends.push_back(ends.back() + own.size() + 1);
  }
  check_ids(cells.ids, extents, listed, team);
  const Size parts = team.fine_parts(ends.back(), kCellsPerPart);
  team.run(parts, [&](Size part) {
    const Range mine = Range{0, ends.back()}.portion(part, parts);
    LossBlock block(cells, others, loss, out, team);
    for (Size k = std::ranges::lower_bound(ends, mine.begin) - ends.begin(); ends[k] < mine.end;
         ++k) {
      block.add_slice(slices[k], rows.data + k * padded<double>(rank), k);
    }
    block.flush();
  });
}

PaddedMatrix<double> solve_newton_rows(Matrix<const double> sums, const RowRules<double>& rules,
                                       Team& team) {
  const Size rank = rules.old.cols;
  const Size packed = packed_size(rank);
  require(rank > 0 && sums.rows == rules.old.rows && sums.cols == kLossColumns + packed &&
              length(rules.old_scales) == rank && length(rules.ridge) == rank &&
              length(rules.l1) == rank && rules.rounds >= 0,
          "the rows and their penalties do not match the equations");
  const Buffer<double> out(sums.rows * padded<double>(rank));
  team.share_blocks(sums.rows, rows_per_block(packed), [&](Range rows) {
    [[maybe_unused]] const FlushUnderflow flushing;
    RowTotals unused(rank);
    RowBatch<double> batch(rules, out.data(), unused);
    for (Size row = rows.begin; row < rows.end; ++row) {
      copy_rows(packed, 1, sums.row(row) + kLossColumns, 1, batch.slot(), batch.step());
      batch.push(row);
    }
    batch.flush();
  });
  return {out, out.data(), sums.rows, rank};
}

}  // namespace tensketch
