// Loops over the entries of dense tiles.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// Adds a range of the slab's rows to a tile of `Rows` rows of the result.
template <class T, int Rows, int Vectors>
void slab_tile(const SlabProduct<T> task, Size row, Range depth, Range columns) {
  constexpr Size kStep = Vectors * kLanes<T>;
  for (Size column = columns.begin; column + kStep <= columns.end; column += kStep) {
    T* out = task.out + row * task.width + column;
    Vector<T> sum[Rows][Vectors] = {};
    const T* left = task.matrix + depth.begin * task.rank + row;
    const T* right = task.slab + depth.begin * task.stride + column;
    for (Size k = depth.begin; k < depth.end; ++k, left += task.rank, right += task.stride) {
      __builtin_prefetch(right + tuning::kSlabPrefetchBytes / sizeof(T));
      add_outer_product<T>(left, right, sum);
    }
    store_sums<T>(sum, depth.begin > 0, out, task.width);
  }
}

template <class T>
void slab_product(const SlabProduct<T>& task) {
  constexpr Size kPair = 2 * kLanes<T>;
  const Size paired = task.width / kPair * kPair;
  const Size vectored = task.width / kLanes<T> * kLanes<T>;
  constexpr Size kColumns = tuning::kSlabRunBytes / static_cast<Size>(sizeof(T));
  for (Size begin = 0; begin < task.width; begin += kColumns) {
    const bool is_last = begin + kColumns >= task.width;
    for (Size first = 0; first < task.depth; first += tuning::kSlabRows) {
      const Size last = first + tuning::kSlabRows;
      const Range depth{first, last < task.depth ? last : task.depth};
      for_tiles<kOuterSumsInRegisters / 2>(task.rank, [&](Size row, auto rows) {
        slab_tile<T, rows.kValue, 2>(task, row, depth,
                                     {begin, is_last ? paired : begin + kColumns});
        if (is_last) slab_tile<T, rows.kValue, 1>(task, row, depth, {paired, vectored});
      });
      for (Size column = vectored; is_last && column < task.width; ++column) {
        for (Size r = 0; r < task.rank; ++r) {
          T sum = first > 0 ? task.out[r * task.width + column] : 0;
          for (Size k = depth.begin; k < depth.end; ++k) {
            sum += task.matrix[k * task.rank + r] * task.slab[k * task.stride + column];
          }
          task.out[r * task.width + column] = sum;
        }
      }
    }
  }
}

template <class T>
T sum_squares(Size count, const T* values, T* largest) {
  constexpr int kChains = 4;
  Vector<T> sums[kChains] = {};
  Vector<T> most[kChains] = {};
  Size i = 0;
  for (; i + kChains * kLanes<T> <= count; i += kChains * kLanes<T>) {
    TENSKETCH_UNROLL
    for (int chain = 0; chain < kChains; ++chain) {
      const Vector<T> value = load(values + i + chain * kLanes<T>);
      const Vector<T> size = value > -value ? value : -value;
      most[chain] = size > most[chain] ? size : most[chain];
      sums[chain] += value * value;
    }
  }
  T sum = 0;
  const auto see = [&](T size) { *largest = size > *largest ? size : *largest; };
  for (; i < count; ++i) {
    sum += values[i] * values[i];
    see(values[i] < 0 ? -values[i] : values[i]);
  }
  const Vector<T> total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  for (Size lane = 0; lane < kLanes<T>; ++lane) {
    sum += total[lane];
    for (const Vector<T>& chain : most) see(chain[lane]);
  }
  return sum;
}

}  // namespace tensketch::TENSKETCH_LEVEL
