// The steps of a product with a Khatri-Rao matrix that follow the first.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// The inner product of each fibre with a column of the matrix, which changes every `run` fibres.
template <class T>
void tied_fibres(const TiedProduct<T>& task) {
  for (Size b = 0, k = 0, left = task.run; b < task.before; ++b) {
    const T* fibre = task.tile + b * task.side;
    const T* column = task.matrix + k * task.side;
    Vector<T> sums{};
    Size i = 0;
    for (; i + kLanes<T> <= task.side; i += kLanes<T>) sums += load(fibre + i) * load(column + i);
    T sum = i > 0 ? sum_of_lanes<T>(sums) : 0;
    for (; i < task.side; ++i) sum += fibre[i] * column[i];
    task.out[b] = sum;
    if (--left > 0) continue;
    left = task.run;
    k = k + 1 == task.rank ? 0 : k + 1;
  }
}

// out[a] = sum over i of weight(i, a) * lines[i * stride + a], where weight gives a number or the
// vector that starts at a. The last vector overlaps the one before.
template <class T, class Weight, class VectorWeight>
TENSKETCH_INLINE void sum_lines(Size count, Size side, const T* lines, Size stride, T* out,
                                const Weight& weight, const VectorWeight& weights) {
  if (count < kLanes<T>) {
    for (Size a = 0; a < count; ++a) out[a] = 0;
    for (Size i = 0; i < side; ++i) {
      for (Size a = 0; a < count; ++a) out[a] += weight(i, a) * lines[i * stride + a];
    }
    return;
  }
  for_tiles<4>(vectors_in<T>(count), [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const auto place = [&](int v) {
      const Size a = (first + v) * kLanes<T>;
      return a + kLanes<T> < count ? a : count - kLanes<T>;
    };
    Vector<T> sums[kVectors] = {};
    for (Size i = 0; i < side; ++i) {
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sums[v] += weights(i, place(v)) * load(lines + i * stride + place(v));
      }
    }
    TENSKETCH_UNROLL
    for (int v = 0; v < kVectors; ++v) store(out + place(v), sums[v]);
  });
}

template <class T>
void tied_lines(const TiedProduct<T>& given) {
  const TiedProduct<T> task = given;
  const bool by_entry = !task.is_tied_above && task.run == 1;
  const Size count = task.is_tied_above ? task.after : by_entry ? task.rank : task.run;
  for (Size b = 0; b < task.before; ++b) {
    for (Size a = 0; a < task.after; a += count) {
      const T* lines = task.tile + b * task.side * task.after + a;
      T* out = task.out + b * task.after + a;
      if (by_entry) {
        sum_lines(
            count, task.side, lines, task.after, out,
            [&](Size i, Size k) { return task.matrix[i * task.rank + k]; },
            [&](Size i, Size k) { return load(task.matrix + i * task.rank + k); });
        continue;
      }
      const T* column = task.matrix + (task.is_tied_above ? b : a) / task.run % task.rank;
      const auto weight = [&](Size i, Size) { return column[i * task.rank]; };
      sum_lines(count, task.side, lines, task.after, out, weight, weight);
    }
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
