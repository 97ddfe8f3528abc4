// Contiguous fibres times a narrow matrix. Doubles may be rounded to floats on the way.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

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

template <int Rows, int Vectors, class T, class Stored>
void fibres_in_tiles(const FibresProduct<T, Stored>& task) {
  constexpr Size kBytes = sizeof(Stored);
  const Size vectors = vectors_in<T>(task.rank);
  const Size tiles = tiles_in(vectors, Vectors);
  const Size pace = tiles_in(Rows * kBytes, tiles);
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
    for_tiles<Vectors>(vectors, [&](Size done, auto count) {
      const Size column = (vectors - done - count.kValue) * kLanes<T>;
      tile.next = shifted(stored, ahead);
      fibres_tile<rows.kValue, count.kValue>(tile, task.matrix + column * task.depth, task.depth,
                                             task.out + row * task.rank + column, task.rank);
      ahead += pace * task.depth;
    });
  };
  Size row = 0;
  for (; row + Rows <= task.count; row += Rows) rows_from(row, Constant<Rows>{});
  for (; row < task.count; ++row) rows_from(row, Constant<1>{});
}

template <class T, class Stored>
void fibres_product(const FibresProduct<T, Stored>& task) {
  if constexpr (kTileVectors == 2) {
    // A tile of one vector has too few sums to keep the multipliers busy.
    const Size vectors = vectors_in<T>(task.rank);
    if (vectors > 1 && vectors % 2 == 1) return fibres_in_tiles<kOuterSumsInRegisters / 3, 3>(task);
  }
  fibres_in_tiles<kTileRows, kTileVectors>(task);
}

}  // namespace tensketch::TENSKETCH_LEVEL
