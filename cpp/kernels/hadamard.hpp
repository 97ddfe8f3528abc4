// The loops of CP: elementwise products of factor rows, and non-negative least squares on rows.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/leaves.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// With `Adds`, each fibre's vector is multiplied and added to its row of `out`.
template <class T, int Vectors, bool Adds>
void fibre_products_tile(const FibreProducts<T> task, Size column) {
  // The lowest level's rows are the ones that change from fibre to fibre.
  const T* lowest = task.modes > 0 ? task.tables[task.modes - 1] + column : nullptr;
  for (Size f = 0; f < task.count; ++f) {
    if (const Size later = f + tuning::kPrefetchDistance; later < task.readable) {
      if (lowest != nullptr) {
        prefetch_row<T, Vectors>(lowest + task.ids[task.modes - 1][later] * task.width);
      }
      if (Adds) prefetch_row<T, Vectors>(task.out + task.out_ids[later] * task.width + column);
    }
    T* own = task.vectors + f * task.width + column;
    Vector<T> product[Vectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v)
      product[v] = Adds ? load(own + v * kLanes<T>) : Vector<T>{} + 1;
    for (Size mode = 0; mode < task.modes; ++mode) {
      const T* row = task.tables[mode] + task.ids[mode][f] * task.width + column;
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) product[v] *= load(row + v * kLanes<T>);
    }
    T* to = Adds ? task.out + task.out_ids[f] * task.width + column : own;
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      store(to + v * kLanes<T>, Adds ? load(to + v * kLanes<T>) + product[v] : product[v]);
    }
  }
}

template <class T>
void fibre_products(const FibreProducts<T>& task) {
  for_tiles<kLeafTile>(task.width / kLanes<T>, [&](Size first, auto vectors) {
    if (task.out != nullptr) {
      fibre_products_tile<T, vectors.kValue, true>(task, first * kLanes<T>);
    } else {
      fibre_products_tile<T, vectors.kValue, false>(task, first * kLanes<T>);
    }
  });
}

template <class T>
void descend_columns(const ColumnRounds<T>& task) {
  constexpr int kVectors = 4;
  const auto [rank, count, rounds, coupling, thresholds, nonnegative, targets, columns] = task;
  for (Size first = 0; first < count; first += kVectors * kLanes<T>) {
    for (Size step = 0; step < rounds * rank; ++step) {
      const Size r = step % rank;
      Vector<T> sum[kVectors];
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) sum[v] = load(targets + r * count + first + v * kLanes<T>);
      for (Size k = 0; k < rank; ++k) {
        TENSKETCH_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          sum[v] -= coupling[r * rank + k] * load(columns + k * count + first + v * kLanes<T>);
        }
      }
      const T threshold = thresholds[r];
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        Vector<T> best = sum[v] > threshold ? sum[v] - threshold : Vector<T>{};
        if (!nonnegative) best = sum[v] < -threshold ? sum[v] + threshold : best;
        store(columns + r * count + first + v * kLanes<T>, best);
      }
    }
  }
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
