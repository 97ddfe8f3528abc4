// HALS (Cichocki and Phan): coordinate descent on least squares with a sign or an L1 term.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// Repeats a[r] = shrink(b[r] - the sum over k != r of G[r, k] a[k], l1[r]) / G[r, r] for each r,
// with one problem in each lane. a[r] and b[r] are `Vectors` vectors, at r * stride.
// gram(r, k) and divide(numerator, r) give G, whether the lanes have one each or share one.
template <class T, int Vectors, class Gram, class Divide>
TENSKETCH_INLINE void hals(Size rank, Size rounds, bool nonnegative, const T* l1, const T* b, T* a,
                           Size stride, const Gram& gram, const Divide& divide) {
  for (Size round = 0; round < rounds; ++round) {
    for (Size r = 0; r < rank; ++r) {
      Vector<T> sum[Vectors];
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) sum[v] = load(b + r * stride + v * kLanes<T>);
      // The entry that changed last comes last, so that this step overlaps the one before.
      for (Size k = r + 1; k < rank; ++k) {
        TENSKETCH_UNROLL
        for (int v = 0; v < Vectors; ++v)
          sum[v] -= gram(r, k) * load(a + k * stride + v * kLanes<T>);
      }
      for (Size k = 0; k < r; ++k) {
        TENSKETCH_UNROLL
        for (int v = 0; v < Vectors; ++v)
          sum[v] -= gram(r, k) * load(a + k * stride + v * kLanes<T>);
      }
      const T threshold = l1[r];
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        Vector<T> best = sum[v] > threshold ? sum[v] - threshold : Vector<T>{};
        if (!nonnegative) best = sum[v] < -threshold ? sum[v] + threshold : best;
        store(a + r * stride + v * kLanes<T>, divide(best, r));
      }
    }
  }
}

// For rows that share one Gram matrix, which is already divided by its diagonal.
template <class T>
void descend_columns(const ColumnRounds<T>& given) {
  constexpr int kVectors = 4;
  const ColumnRounds<T> task = given;
  for (Size first = 0; first < task.count; first += kVectors * kLanes<T>) {
    hals<T, kVectors>(
        task.rank, task.rounds, task.nonnegative, task.thresholds, task.targets + first,
        task.columns + first, task.count,
        [&](Size r, Size k) { return task.coupling[r * task.rank + k]; },
        [](Vector<T> numerator, Size) { return numerator; });
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
