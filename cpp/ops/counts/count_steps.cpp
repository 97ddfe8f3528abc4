#include "ops/counts/count_steps.hpp"

#include <algorithm>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

namespace {

// A mode of up to this many slices is summed afresh in each block of entries. One running sum of
// millions of responsibilities would lose the small ones.
constexpr Size kShortMode = 512;
// Factors and sums of up to this size each are quicker left to the cache than fetched ahead.
constexpr Size kCachedCountBytes = Size{512} << 10;
// A block of rows is walked once for each vector of its width, and so should stay in cache.
constexpr Size kStepRows = 128;

template <class T>
Buffer<T> padded_row(std::span<const T> numbers, T filler) {
  Buffer<T> row(padded<T>(length(numbers)), filler);
  std::ranges::copy(numbers, row.begin());
  return row;
}

void add(RateSums& sum, const RateSums& term) {
  sum.logs += term.logs;
  sum.inner += term.inner;
  sum.rates += term.rates;
  sum.squares += term.squares;
}

// One thread's run of the entries. `sums` has a zeroed matrix for each wanted mode.
template <class T>
RateSums sum_run(const CountEntries<T>& entries, Responsibilities<T> task, Range run,
                 const std::vector<Buffer<T>>& sums, Team& team) {
  [[maybe_unused]] const FlushUnderflow flush;
  const Buffer<T> products(kCountBatch * task.width);
  std::vector<Buffer<T>> recent(task.modes);
  std::vector<T*> targets(task.modes);
  std::vector<const Id*> ids(task.modes);
  for (Size mode = 0; mode < task.modes; ++mode) {
    const Size size = sums[mode].size();
    const bool is_short = size > 0 && size <= kShortMode * task.width;
    if (is_short) recent[mode] = Buffer<T>(size, T{0});
    targets[mode] = is_short ? recent[mode].data() : sums[mode].data();
  }
  task.products = products.data();
  task.sums = targets.data();
  task.ids = ids.data();
  RateSums totals;
  for (Size first = run.begin; first < run.end; first += kEntryGrain) {
    team.checkpoint();
    for (Size mode = 0; mode < task.modes; ++mode) ids[mode] = entries.ids[mode].data() + first;
    task.values = entries.values != nullptr ? entries.values + first : nullptr;
    task.count = std::min(kEntryGrain, run.end - first);
    RateSums block;
    kernels<T>().sum_responsibilities(task, block);
    add(totals, block);
    for (Size mode = 0; mode < task.modes; ++mode) {
      for (Size at = 0; at < recent[mode].size(); ++at) sums[mode][at] += recent[mode][at];
      std::ranges::fill(recent[mode], T{0});
    }
  }
  return totals;
}

}  // namespace

template <class T>
ExpectedCounts<T> sum_responsibilities(const CountEntries<T>& entries, std::span<const T> weights,
                                       const std::vector<PaddedMatrix<T>>& factors,
                                       std::span<const Size> wanted, Team& team) {
  const Size modes = length(factors);
  const Size rank = length(weights);
  require(modes > 0 && rank > 0 && length(entries.ids) == modes, "each mode needs a factor");
  const Size count = length(entries.ids[0]);
  const Size width = padded<T>(rank);
  std::vector<const T*> tables;
  Size rows = 0;
  for (Size mode = 0; mode < modes; ++mode) {
    require(factors[mode].cols == rank, "the factors must have a column for each weight");
    require(length(entries.ids[mode]) == count, "each entry needs an id in every mode");
    tables.push_back(factors[mode].data);
    rows += mode > 0 ? factors[mode].rows : 0;
  }
  Size summed_rows = 0;
  for (const Size mode : wanted) {
    require(mode >= 0 && mode < modes, "there is no such mode");
    summed_rows += factors[mode].rows;
  }
  const Buffer<T> padded_weights = padded_row(weights, T{0});
  Responsibilities<T> task{};
  task.modes = modes;
  task.width = width;
  task.weights = padded_weights.data();
  task.tables = tables.data();
  task.scale = entries.scale;
  task.fetches = rows * width * Size{sizeof(T)} > kCachedCountBytes;

  // Each part clears and merges a copy of the sums, so it should have a few entries for each row.
  const Size grain = std::max(tuning::kMinFlopsPerThread / (2 * modes * width), summed_rows);
  const Size parts = std::min(team.parts(count, std::max<Size>(grain, 1)),
                              affordable_copies(summed_rows * width * Size{sizeof(T)}, count));
  std::vector<std::vector<Buffer<T>>> sums(parts, std::vector<Buffer<T>>(modes));
  std::vector<RateSums> totals(parts);
  team.run(parts, [&](Size part) {
    for (const Size mode : wanted) sums[part][mode] = Buffer<T>(factors[mode].rows * width, T{0});
    totals[part] = sum_run(entries, task, Range{0, count}.portion(part, parts), sums[part], team);
  });

  ExpectedCounts<T> result;
  for (const RateSums& part : totals) add(result.totals, part);
  for (const Size mode : wanted) {
    std::vector<Buffer<T>> copies;
    copies.reserve(parts);
    for (const auto& part : sums) copies.push_back(part[mode]);
    if (parts > 1) add_to_first(copies, copies[0].size(), team);
    result.counts.push_back({copies[0], copies[0].data(), factors[mode].rows, rank});
  }
  return result;
}

template <class T>
CountStep<T> step_counts(const PaddedMatrix<T>& counts, std::span<const T> scales,
                         std::span<const T> least, const PaddedMatrix<T>& last, T momentum,
                         Team& team) {
  const Size rows = counts.rows;
  const Size rank = counts.cols;
  require(last.rows == rows && last.cols == rank, "the factors must have one shape");
  require(length(scales) == rank && length(least) == rank, "each column needs a scale and a floor");
  const Size width = padded<T>(rank);
  const Buffer<T> padded_scales = padded_row(scales, T{0});
  const Buffer<T> padded_least = padded_row(least, T{1});
  const Buffer<T> fitted(rows * width);
  const Buffer<T> ahead(rows * width);
  const Size grain = rows_per_block(width);
  std::vector<Buffer<double>> sums(team.parts(rows, grain));
  for (auto& part : sums) part = Buffer<double>(width, 0.0);
  team.run_blocks(rows, grain, [&](Size part, Range block) {
    [[maybe_unused]] const FlushUnderflow flush;
    for (Size row = block.begin; row < block.end; row += kStepRows) {
      const Size at = row * width;
      kernels<T>().step_counts({.count = std::min(kStepRows, block.end - row),
                                .width = width,
                                .counts = counts.data + at,
                                .scales = padded_scales.data(),
                                .least = padded_least.data(),
                                .last = last.data + at,
                                .momentum = momentum,
                                .fitted = fitted.data() + at,
                                .ahead = ahead.data() + at,
                                .ahead_sums = sums[part].data()});
    }
  });
  add_to_first(sums, Range{0, width});
  return {{fitted, fitted.data(), rows, rank},
          {ahead, ahead.data(), rows, rank},
          {sums[0].begin(), sums[0].begin() + rank}};
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types
#define TENSKETCH_INSTANTIATE(T)                                                              \
  template ExpectedCounts<T> sum_responsibilities(const CountEntries<T>&, std::span<const T>, \
                                                  const std::vector<PaddedMatrix<T>>&,        \
                                                  std::span<const Size>, Team&);              \
  template CountStep<T> step_counts(const PaddedMatrix<T>&, std::span<const T>,               \
                                    std::span<const T>, const PaddedMatrix<T>&, T, Team&);
// NOLINTEND(bugprone-macro-parentheses)
TENSKETCH_INSTANTIATE(float)
TENSKETCH_INSTANTIATE(double)
#undef TENSKETCH_INSTANTIATE

}  // namespace tensketch
