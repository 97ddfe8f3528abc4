#include "ops/observed/solve_slices.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "ops/observed/slice_normals.hpp"

namespace tensketch {

namespace {

// Multiplications that are worth waking a thread for: about 50 microseconds.
constexpr Size kWorkPerPart = Size{1} << 21;
// The most numbers that processes sum in one exchange.
constexpr Size kMostExchanged = Size{1} << 21;

template <class T>
class SliceSolver {
 public:
  SliceSolver(const SliceLists& lists, const Design<T>& design, const RowRules<T>& rules, T* out,
              Team& team)
      : lists_(lists),
        design_(design),
        rules_(rules),
        out_(out),
        team_(team),
        packed_(packed_size(design.rank)),
        entry_cost_(design.cost + padded<T>(design.rank) * (design.rank + 8) / 2),
        row_cost_(packed_ * (16 + design.rank / 3 + 2 * rules.rounds)) {}

  void solve(Range rows, const SumOverProcesses& sum_over, RowTotals& totals) {
    const Size entries = lists_.starts[rows.end] - lists_.starts[rows.begin];
    const Size parts =
        team_.fine_parts(entries * entry_cost_ + rows.size() * row_cost_, kWorkPerPart);
    choose_stored(rows, static_cast<bool>(sum_over),
                  parts > 1 ? ceil_div(entries, parts) : entries);
    sum_stored(parts);
    if (sum_over) sum_over(sums_);

    const std::vector<Size> cuts = cut_by_cost(rows, parts);
    std::vector<RowTotals> found(parts, RowTotals(design_.rank));
    team_.run(parts, [&](Size part) { solve_part({cuts[part], cuts[part + 1]}, found[part]); });
    for (const RowTotals& some : found) totals.add(some);
  }

 private:
  void choose_stored(Range rows, bool stores_all, Size longest) {
    stored_.clear();
    ends_.assign(1, 0);
    for (Size row = rows.begin; row < rows.end; ++row) {
      if (const Size count = lists_.entries(row).size(); stores_all || count > longest) {
        stored_.push_back(row);
        ends_.push_back(ends_.back() + count);
      }
    }
  }

  // The stored slices' entries are cut into equal parts. A part that begins inside a slice keeps
  // its sums for that slice apart, and they are added in order.
  void sum_stored(Size parts) {
    sums_.assign(length(stored_) * packed_, 0.0);
    if (ends_.back() == 0) return;
    std::vector<double> spilt(parts * packed_);
    std::vector<Size> spilt_from(parts, -1);
    team_.run(parts, [&](Size part) {
      [[maybe_unused]] const FlushUnderflow flushing;
      SliceNormals<T> normals(lists_, design_, team_);
      const Range mine = Range{0, ends_.back()}.portion(part, parts);
      Size slot = std::ranges::upper_bound(ends_, mine.begin) - ends_.begin() - 1;
      for (Size at = mine.begin; at < mine.end; at = ends_[++slot]) {
        if (slot % kDesignRows == 0) team_.checkpoint();
        const Size shift = lists_.starts[stored_[slot]] - ends_[slot];
        if (at > ends_[slot]) spilt_from[part] = slot;
        double* to = at > ends_[slot] ? &spilt[part * packed_] : &sums_[slot * packed_];
        normals.write({shift + at, shift + std::min(ends_[slot + 1], mine.end)}, to, 1);
      }
    });
    for (Size part = 0; part < parts; ++part) {
      for (Size at = 0; spilt_from[part] >= 0 && at < packed_; ++at) {
        sums_[spilt_from[part] * packed_ + at] += spilt[part * packed_ + at];
      }
    }
  }

  [[nodiscard]] std::vector<Size> cut_by_cost(Range rows, Size parts) const {
    const Size entries = lists_.starts[rows.end] - lists_.starts[rows.begin] - ends_.back();
    const Size portion = ceil_div(entries * entry_cost_ + rows.size() * row_cost_, parts);
    std::vector<Size> cuts{rows.begin};
    Size cost = 0;
    for (Size row = rows.begin, slot = 0; row < rows.end && length(cuts) < parts; ++row) {
      const bool is_stored = slot < length(stored_) && stored_[slot] == row;
      slot += is_stored ? 1 : 0;
      cost += row_cost_ + (is_stored ? 0 : lists_.entries(row).size() * entry_cost_);
      if (cost >= portion * length(cuts)) cuts.push_back(row + 1);
    }
    cuts.resize(parts + 1, rows.end);
    return cuts;
  }

  void solve_part(Range rows, RowTotals& totals) const {
    [[maybe_unused]] const FlushUnderflow flushing;
    SliceNormals<T> normals(lists_, design_, team_);
    RowTotals mine(design_.rank);  // apart from the other threads' cache lines
    RowBatch<T> batch(rules_, out_, mine);
    Size slot = std::ranges::lower_bound(stored_, rows.begin) - stored_.begin();
    for (Size row = rows.begin; row < rows.end; ++row) {
      if (row % kDesignRows == 0) team_.checkpoint();
      if (slot < length(stored_) && stored_[slot] == row) {
        copy_rows(packed_, 1, &sums_[slot++ * packed_], 1, batch.slot(), batch.step());
      } else {
        normals.write(lists_.entries(row), batch.slot(), batch.step());
      }
      batch.push(row);
    }
    batch.flush();
    totals = std::move(mine);
  }

  const SliceLists& lists_;
  const Design<T>& design_;
  const RowRules<T>& rules_;
  T* out_;
  Team& team_;
  Size packed_, entry_cost_, row_cost_;
  std::vector<Size> stored_;  // the rows whose sums are stored
  std::vector<Size> ends_;    // how many entries the stored rows before each one have
  std::vector<double> sums_;
};

}  // namespace

template <class T>
SolvedRows<T> solve_slices(const SliceLists& lists, const Design<T>& design,
                           const RowRules<T>& rules, const SumOverProcesses& sum_over, Team& team) {
  const Size rank = design.rank;
  const Size rows = lists.slices();
  require(rank > 0 && rules.old.rows == rows && rules.old.cols == rank && rules.rounds >= 0 &&
              length(rules.old_scales) == rank && length(rules.ridge) == rank &&
              length(rules.l1) == rank,
          "the rows and their penalties do not match the design");
  require(
      rules.whole.data == nullptr || (rules.whole.rows == rank && rules.whole.cols == rank &&
                                      rules.products.rows == rows && rules.products.cols == rank),
      "the sums over all the cells do not match the design");
  const Buffer<T> out(rows * padded<T>(rank));
  SolvedRows<T> solved{{out, out.data(), rows, rank}, RowTotals(rank)};
  SliceSolver<T> solver(lists, design, rules, out.data(), team);
  const Size step = sum_over ? ceil_div(kMostExchanged, packed_size(rank)) : rows;
  for (Size first = 0; first < rows; first += step) {
    solver.solve({first, std::min(first + step, rows)}, sum_over, solved.totals);
  }
  return solved;
}

template <class T>
void normalize_columns(SolvedRows<T>& solved, const PaddedMatrix<T>& old, Team& team) {
  const Size width = padded<T>(old.cols);
  std::vector<T> scales(width), kept(width);
  for (Size r = 0; r < old.cols; ++r) {
    double& squares = solved.totals.squares[r];
    if (squares > std::numeric_limits<T>::min()) {
      scales[r] = static_cast<T>(1 / std::sqrt(squares));
    } else {
      squares = 0;
      kept[r] = 1;
    }
  }
  team.share_blocks(old.rows, 4 * rows_per_block(width), [&](Range block) {
    for (Size row = block.begin; row < block.end; ++row) {
      T* __restrict to = solved.rows.storage.data() + row * width;
      const T* from = old.data + row * width;
      for (Size r = 0; r < old.cols; ++r) to[r] = to[r] * scales[r] + from[r] * kept[r];
    }
  });
}

template SolvedRows<float> solve_slices(const SliceLists&, const Design<float>&,
                                        const RowRules<float>&, const SumOverProcesses&, Team&);
template SolvedRows<double> solve_slices(const SliceLists&, const Design<double>&,
                                         const RowRules<double>&, const SumOverProcesses&, Team&);
template void normalize_columns(SolvedRows<float>&, const PaddedMatrix<float>&, Team&);
template void normalize_columns(SolvedRows<double>&, const PaddedMatrix<double>&, Team&);

}  // namespace tensketch
