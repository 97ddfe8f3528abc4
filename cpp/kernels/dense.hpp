// Products of a dense tile with a narrow matrix. Doubles may be rounded to floats on the way.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// The sums of a tile, a row of its right operand and a broadcast fill the vector registers.
constexpr int kTileVectors = kVectorBytes == 64 ? 4 : 2;
constexpr int kTileRows = tuning::kProductRows;

// One vector of T, from numbers that may be wider.
template <class T, class Stored>
TENSKETCH_INLINE Vector<T> load_as(const Stored* from) {
  typename VectorOf<Stored, kLanes<T>>::Type stored;
  __builtin_memcpy(&stored, from, sizeof(stored));
  return __builtin_convertvector(stored, Vector<T>);
}

// Fetches the slab's next block in the order of its addresses, a little at each step, so that
// memory is busy all the while. Bursts would stall the arithmetic. All is in bytes from the slab's
// start.
struct Lookahead {
  Size at;
  Size run_end;
  Size run;
  Size stride;
  Size pace;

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
  constexpr Size kBetweenFetches = tuning::kRowsPerFetch * kWidth;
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
    weights += panel_width;
    from += stride;
    panel += kWidth;
  };
  for (const T* end = panel + tile.depth * kWidth; panel < end;) {
    ahead.step(slab);
    const T* pause = end - panel > kBetweenFetches ? panel + kBetweenFetches : end;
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
  alignas(kCacheLine) T panel[tuning::kSlabRows * Vectors * kLanes<T>];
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
  const Size step = tiles_in(task.depth, tiles_in(task.depth, tuning::kSlabRows));
  for (Size first = 0; first < task.depth; first += step) {
    const bool is_last = first + step >= task.depth;
    const Range depth{first, is_last ? task.depth : first + step};
    const Size start = (is_last ? then : depth.end * task.stride + columns.begin) * kBytes;
    Lookahead next{start, start + run, run, task.stride * kBytes,
                   fetches ? tiles_in(tuning::kRowsPerFetch * run, tiles) : 0};
    for_tiles<kTileVectors>(vectors, [&](Size done, auto count) {
      slab_column<count.kValue>(task, depth, columns.begin + done * kLanes<T>, next);
    });
  }
}

template <class T, class Stored>
void slab_product(const SlabProduct<T, Stored>& task) {
  const Size vectors = task.width / kLanes<T>;
  const Size runs = tiles_in(vectors * kLanes<T> * Size{sizeof(Stored)}, tuning::kSlabRunBytes);
  // A slab with no gaps is followed by the next, and any other by more columns.
  const Size following = task.stride == task.width ? task.depth * task.stride : task.width;
  for (Size run = 0; run < runs; ++run) {
    const Range columns{vectors * run / runs * kLanes<T>, vectors * (run + 1) / runs * kLanes<T>};
    slab_run(task, columns, run + 1 < runs ? columns.end : following, true);
  }
  // The last vector overlaps the one before, whose columns it finds again.
  if (task.width % kLanes<T> != 0) slab_run(task, {task.width - kLanes<T>, task.width}, 0, false);
}

// Some fibres in the working precision, and the bytes to fetch meanwhile for each of their entries.
template <class T>
struct FibresTile {
  const T* fibres;
  Size spacing;
  const void* next;
  Size pace;
};

template <int Rows, int Vectors, class T>
void fibres_tile(const FibresTile<T> tile, const T* right, Size depth, T* out, Size rank) {
  Vector<T> sum[Rows][Vectors] = {};
  for (Size k = 0; k < depth; ++k, right += kLanes<T>) {
    fetch_ahead(tile.next, k * tile.pace, 1);
    Vector<T> loaded[Vectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) loaded[v] = load(right + v * kLanes<T> * depth);
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) sum[r][v] += tile.fibres[r * tile.spacing + k] * loaded[v];
    }
  }
  store_sums<T>(sum, false, out, rank);
}

template <class T, class Stored>
void convert_fibre(Size count, const Stored* from, T* out) {
  if (count < kLanes<T>) {
    for (Size i = 0; i < count; ++i) out[i] = static_cast<T>(from[i]);
    return;
  }
  for (Size i = 0; i + kLanes<T> < count; i += kLanes<T>) store(out + i, load_as<T>(from + i));
  store(out + count - kLanes<T>, load_as<T>(from + count - kLanes<T>));
}

template <class T, class Stored>
void fibres_product(const FibresProduct<T, Stored>& task) {
  constexpr Size kBytes = sizeof(Stored);
  const Size vectors = vectors_in<T>(task.rank);
  const Size tiles = tiles_in(vectors, kTileVectors);
  const Size pace = tiles_in(kTileRows * kBytes, tiles);
  const auto rows_from = [&](Size row, auto rows) {
    const Stored* stored = task.fibres + row * task.spacing;
    FibresTile<T> tile{task.converted, task.depth, nullptr, pace};
    if constexpr (sizeof(Stored) == sizeof(T)) {
      tile.fibres = stored;
      tile.spacing = task.spacing;
    } else {
      for (Size r = 0; r < rows.kValue; ++r) {
        convert_fibre(task.depth, stored + r * task.spacing, task.converted + r * task.depth);
      }
    }
    Size ahead = 2 * kTileRows * task.spacing * kBytes;
    // A row's last vector overhangs the start of the next row, so the columns go from right to
    // left.
    for_tiles<kTileVectors>(vectors, [&](Size done, auto count) {
      const Size column = (vectors - done - count.kValue) * kLanes<T>;
      tile.next = shifted(stored, ahead);
      fibres_tile<rows.kValue, count.kValue>(tile, task.matrix + column * task.depth, task.depth,
                                             task.out + row * task.rank + column, task.rank);
      ahead += pace * task.depth;
    });
  };
  Size row = 0;
  for (; row + kTileRows <= task.count; row += kTileRows) rows_from(row, Constant<kTileRows>{});
  for (; row < task.count; ++row) rows_from(row, Constant<1>{});
}

}  // namespace tensketch::TENSKETCH_LEVEL
