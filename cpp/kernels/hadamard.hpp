// The loops of CP: elementwise products of factor rows, and the relaxation of a step.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/leaves.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// The most modes whose pointers stay in registers.
constexpr int kModesAtOnce = 4;

// Multiplies each fibre's vector by its rows of `Modes` modes, from `mode` on. With `Adds`, the
// product goes to the fibre's row of `out`.
template <class T, int Vectors, int Modes, bool Adds>
void fibre_products_tile(const FibreProducts<T>& task, Size mode, Size column) {
  const Size width = task.width;
  const T* tables[Modes + 1] = {};
  const Id* ids[Modes + 1] = {};
  for (int m = 0; m < Modes; ++m) {
    tables[m] = task.tables[mode + m] + column;
    ids[m] = task.ids[mode + m];
  }
  const bool starts = task.out == nullptr && mode == 0;
  T* const own = task.vectors + column;
  const auto product = [&](Size f, Vector<T>(&to)[Vectors]) __attribute__((always_inline)) {
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      to[v] = !Adds && starts ? Vector<T>{} + 1 : load(own + f * width + v * kLanes<T>);
    }
    TENSKETCH_UNROLL
    for (int m = 0; m < Modes; ++m) {
      const T* row = tables[m] + ids[m][f] * width;
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) to[v] *= load(row + v * kLanes<T>);
    }
  };
  constexpr Size kAhead = rows_ahead(2 * Vectors);
  T* const out = Adds ? task.out + column : nullptr;
  const Id* const out_ids = task.out_ids;
  const auto fetch = [&](Size f) __attribute__((always_inline)) {
    // The lowest levels' rows are the ones that change from fibre to fibre.
    TENSKETCH_UNROLL
    for (int m = Modes > 2 ? Modes - 2 : 0; m < Modes; ++m) {
      prefetch_row<T, Vectors>(tables[m] + ids[m][f + kAhead] * width);
    }
    if (Adds) prefetch_row<T, Vectors>(out + out_ids[f + kAhead] * width);
  };
  const Size count = task.count;
  const Size fetched = task.readable - kAhead;
  if constexpr (Adds) {
    add_to_places<T, Vectors>(count, out_ids, out, width, product, fetched, fetch);
  } else {
    for (Size f = 0; f < count; ++f) {
      if (f < fetched) fetch(f);
      Vector<T> found[Vectors];
      product(f, found);
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) store(own + f * width + v * kLanes<T>, found[v]);
    }
  }
}

template <class T>
void fibre_products(const FibreProducts<T>& task) {
  for_tiles<kLeafTile>(task.width / kLanes<T>, [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const Size column = first * kLanes<T>;
    Size mode = 0;
    for (; task.modes - mode > kModesAtOnce; mode += kModesAtOnce) {
      fibre_products_tile<T, kVectors, kModesAtOnce, false>(task, mode, column);
    }
    with_constant<kModesAtOnce + 1>(task.modes - mode + 1, [&](auto one_more) {
      constexpr int kModes = decltype(one_more)::kValue - 1;
      if (task.out != nullptr) {
        fibre_products_tile<T, kVectors, kModes, true>(task, mode, column);
      } else {
        fibre_products_tile<T, kVectors, kModes, false>(task, mode, column);
      }
    });
  });
}

template <class T>
void relax_rows(const Relaxation<T>& given) {
  const Relaxation<T> task = given;
  for (Size column = 0; column < task.width; column += kLanes<T>) {
    const Vector<T> kept = load(task.old_scales + column) * (1 - task.relaxation);
    Vector<T> inner{};
    for (Size at = column; at < task.count * task.width; at += task.width) {
      Vector<T> row = task.relaxation * load(task.rows + at) + kept * load(task.old + at);
      if (task.clips) row = row > 0 ? row : Vector<T>{};
      store(task.rows + at, row);
      inner += row * load(task.others + at);
    }
    store(task.inner + column, inner);
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
