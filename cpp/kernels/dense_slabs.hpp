// A narrow matrix times the rows of a dense slab. Doubles may be rounded to floats on the way.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

constexpr int kNarrowVectors = 2;
constexpr int kNarrowRank = kOuterSumsInRegisters;

// A row's sums are two vectors wide if there are registers for them. At rank 10 on AVX2, one vector
// was still an eighth quicker than two tiles with a panel.
template <int Rank>
constexpr int kNarrowWidth = Rank * kNarrowVectors <= kTileRows * kTileVectors ? kNarrowVectors : 1;

// Fetches the slab's next block in the order of its addresses, a little at each step, so that
// memory is busy all the while. Bursts would stall the arithmetic. All is in bytes from the slab's
// start.
struct Lookahead {
  Size at;
  Size run_end;
  Size run;
  Size stride;
  Size pace;
  Size rows_per_step;

  TENSKETCH_INLINE void step(const void* slab) {
    fetch_ahead(slab, at, pace);
    at += pace;
    if (at < run_end) return;
    run_end += stride;
    at = run_end - run;
  }
};

// A few vectors' columns of some rows of the slab, and one tile of the result.
template <class T, class Stored>
struct SlabTile {
  Size depth;
  const T* weights;
  const Stored* corner;
  T* panel;
  bool adds;
  T* out;
};

// The first tile of a column copies it to the panel, which the others find in the nearest cache.
template <int Rows, int Vectors, bool Copies, class T, class Stored>
void slab_tile(const SlabProduct<T, Stored>& task, const SlabTile<T, Stored>& tile,
               Lookahead& next) {
  constexpr Size kWidth = Vectors * kLanes<T>;
  const Size between_fetches = next.rows_per_step * kWidth;
  Vector<T> sum[Rows][Vectors] = {};
  const T* weights = tile.weights;
  const Stored* from = tile.corner;
  const Stored* const slab = task.slab;
  const Size stride = task.stride;
  const Size panel_width = task.panel_width;
  Lookahead ahead = next;
  T* panel = tile.panel;
  const auto add_row = [&] {
    Vector<T> loaded[Vectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      loaded[v] = Copies ? load_as<T>(from + v * kLanes<T>) : load(panel + v * kLanes<T>);
      if (Copies) store(panel + v * kLanes<T>, loaded[v]);
    }
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) sum[r][v] += weights[r] * loaded[v];
    }
    for (Size at = 0; Copies && at < kWidth * Size{sizeof(Stored)}; at += kCacheLine) {
      __builtin_prefetch(shifted(from, tuning::kSlabFetchBytes + at));
    }
    weights += panel_width;
    from += stride;
    panel += kWidth;
  };
  const T* const end = panel + tile.depth * kWidth;
  while (panel < end) {
    ahead.step(slab);
    const T* pause = end - panel > between_fetches ? panel + between_fetches : end;
    do {
      add_row();
    } while (panel < pause);
  }
  next = ahead;
  store_sums<T>(sum, tile.adds, tile.out, task.width);
}

// Every row of the result, for one column of tiles.
template <int Vectors, class T, class Stored>
void slab_column(const SlabProduct<T, Stored>& task, Range depth, Size column, Lookahead& next) {
  alignas(kCacheLine) T panel[2 * tuning::kSlabRows * Vectors * kLanes<T>];
  SlabTile<T, Stored> tile{.depth = depth.end - depth.begin,
                           .weights = task.matrix + depth.begin * task.panel_width,
                           .corner = task.slab + depth.begin * task.stride + column,
                           .panel = panel,
                           .adds = depth.begin > 0,
                           .out = task.out + column};
  for (Size left = task.rank; left > 0; left -= task.panel_width) {
    with_constant<kTileRows>(left < task.panel_width ? left : task.panel_width, [&](auto rows) {
      if (left == task.rank) return slab_tile<rows.kValue, Vectors, true>(task, tile, next);
      slab_tile<rows.kValue, Vectors, false>(task, tile, next);
    });
    tile.weights += task.panel_width * task.depth;
    tile.out += task.panel_width * task.width;
  }
}

// The columns are a whole number of vectors. The work that follows starts at the offset `then`.
template <class T, class Stored>
void slab_run(const SlabProduct<T, Stored>& task, Range columns, Size then, bool fetches) {
  constexpr Size kBytes = sizeof(Stored);
  const Size vectors = (columns.end - columns.begin) / kLanes<T>;
  const Size run = vectors * kLanes<T> * kBytes;
  const Size tiles = tiles_in(vectors, kTileVectors) * tiles_in(task.rank, task.panel_width);
  const Size deepening = task.rank >= tuning::kDeepRank ? 2 : 1;
  const Size step = tiles_in(task.depth, tiles_in(task.depth, deepening * tuning::kSlabRows));
  const Size rows_per_fetch = deepening * tuning::kRowsPerFetch;
  for (Size first = 0; first < task.depth; first += step) {
    const bool is_last = first + step >= task.depth;
    const Range depth{first, is_last ? task.depth : first + step};
    const Size start = (is_last ? then : depth.end * task.stride + columns.begin) * kBytes;
    Lookahead next{start,
                   start + run,
                   run,
                   task.stride * kBytes,
                   fetches ? tiles_in(rows_per_fetch * run, tiles) : 0,
                   rows_per_fetch};
    for_tiles<kTileVectors>(vectors, [&](Size done, auto count) {
      slab_column<count.kValue>(task, depth, columns.begin + done * kLanes<T>, next);
    });
  }
}

// With so few columns in the matrix that all their sums fit the registers, each number is used
// once. So nothing is copied.
template <int Rank, class T, class Stored>
void narrow_run(const SlabProduct<T, Stored>& task, Range columns, Size then) {
  constexpr Size kBytes = sizeof(Stored);
  constexpr Size kWidth = kNarrowWidth<Rank> * kLanes<T>;
  const Stored* const slab = task.slab;
  const Size stride = task.stride;
  const Size run = (columns.end - columns.begin) * kBytes;
  const Size step = tiles_in(task.depth, tiles_in(task.depth, tuning::kSlabRows));
  for (Size first = 0; first < task.depth; first += step) {
    const bool is_last = first + step >= task.depth;
    const T* const end = task.matrix + (is_last ? task.depth : first + step) * Rank;
    const Size start = (is_last ? then : (first + step) * stride + columns.begin) * kBytes;
    Lookahead next{start, start + run, run, stride * kBytes, kWidth * kBytes, 1};
    for (Size column = columns.begin; column < columns.end; column += kWidth) {
      const Stored* from = slab + first * stride + column;
      Vector<T> sum[Rank][kNarrowWidth<Rank>] = {};
      for (const T* weights = task.matrix + first * Rank; weights < end; weights += Rank) {
        next.step(slab);
        for (Size at = 0; at < kWidth * kBytes; at += kCacheLine) {
          __builtin_prefetch(shifted(from, tuning::kSlabFetchBytes + at));
        }
        add_outer_product<T>(weights, from, sum);
        from += stride;
      }
      store_sums<T>(sum, first > 0, task.out + column, task.width);
    }
  }
}

template <class T>
Size slab_panel_width(Size rank, Size width) {
  if (rank <= kNarrowRank && width >= kNarrowVectors * kLanes<T>) return rank;
  return tiles_in(rank, tiles_in(rank, kTileRows));
}

template <class T, class Stored>
void slab_product(const SlabProduct<T, Stored>& task) {
  const bool is_narrow = task.panel_width == task.rank && task.width >= kNarrowVectors * kLanes<T>;
  const Size unit = (is_narrow ? kNarrowVectors : 1) * kLanes<T>;
  const auto multiply = [&](Range columns, Size then, bool fetches) {
    if (!is_narrow) return slab_run(task, columns, then, fetches);
    with_constant<kNarrowRank>(task.rank,
                               [&](auto rank) { narrow_run<rank.kValue>(task, columns, then); });
  };
  const Size units = task.width / unit;
  const Size runs = tiles_in(units * unit * Size{sizeof(Stored)}, tuning::kSlabRunBytes);
  // A slab with no gaps is followed by the next, and any other by more columns.
  const Size following = task.stride == task.width ? task.depth * task.stride : task.width;
  for (Size run = 0; run < runs; ++run) {
    const Range columns{units * run / runs * unit, units * (run + 1) / runs * unit};
    multiply(columns, run + 1 < runs ? columns.end : following, true);
  }
  // The last unit overlaps the one before, whose columns it finds again.
  if (task.width % unit != 0) multiply({task.width - unit, task.width}, 0, false);
}

}  // namespace tensketch::TENSKETCH_LEVEL
