// A threaded pass over non-zeros that may each add to any row of the result.
#pragma once

#include <algorithm>
#include <vector>

#include "formats/coo.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

// The scratch arrays for a block of this many entries stay in the first-level cache.
constexpr Size kScatterGrain = 1024;

// Calls add(block, sums) for blocks that cover the entries. `sums` is the thread's own copy of
// `out`, with rows padded to `width`.
template <class T, Size Grain = kScatterGrain, class Add>
void scatter_entries(Size nnz, Size width, Matrix<T> out, Team& team, const Add& add) {
  const Size size = out.rows * width;
  const Size parts =
      std::min(team.parts(nnz, kEntryGrain), affordable_copies(size * Size{sizeof(T)}, nnz));
  std::vector<Buffer<T>> copies(parts);
  team.run(parts, [&](Size part) {
    copies[part] = Buffer<T>(size, 0);
    // Threads take turns along the entries: in skewed data, the two ends differ in cost.
    const Size portions = parts == 1 ? 1 : parts * tuning::kPortionsPerThread;
    for (Size portion = part; portion < portions; portion += parts) {
      const Range mine = Range{0, nnz}.portion(portion, portions);
      for (Size begin = mine.begin; begin < mine.end; begin += Grain) {
        add(Range{begin, std::min(begin + Grain, mine.end)}, copies[part].data());
        team.checkpoint();
      }
    }
  });
  sum_copies(copies, width, out, team);
}

}  // namespace tensketch
