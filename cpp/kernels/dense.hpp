// Loops over the entries of dense tiles.
#pragma once

#include <cstddef>

#include "kernels/kernels.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// The sums of a tile, a row of its right operand and a broadcast fill the vector registers.
constexpr int kProductSums = kVectorBytes == 64 ? 24 : 12;

// The part of the slab that comes next. Each tile of the result fetches its own share of it, so
// that memory is busy all the while.
struct SlabLookahead {
  Size offset;  // from the present column of the slab's first row
  Range rows;
};

// Adds a range of the slab's rows to a tile of `Rows` rows of the result.
template <class T, int Rows, int Vectors>
void slab_tile(const SlabProduct<T> task, Size row, Range depth, Range columns,
               SlabLookahead next) {
  constexpr Size kStep = Vectors * kLanes<T>;
  constexpr Size kBytes = sizeof(T);
  for (Size column = columns.begin; column + kStep <= columns.end; column += kStep) {
    Vector<T> sum[Rows][Vectors] = {};
    const T* left = task.matrix + depth.begin * task.rank + row;
    const T* right = task.slab + depth.begin * task.stride + column;
    Size ahead = (next.offset + next.rows.begin * task.stride + column) * kBytes;
    Size unfetched = next.rows.end - next.rows.begin;
    for (Size k = depth.begin; k < depth.end; ++k, left += task.rank, right += task.stride) {
      if (unfetched-- > 0) {
        fetch_ahead(task.slab, ahead, kStep * kBytes);
        ahead += task.stride * kBytes;
      }
      add_outer_product<T>(left, right, sum);
    }
    store_sums<T>(sum, depth.begin > 0, task.out + row * task.width + column, task.width);
  }
}

template <class T>
void slab_product(const SlabProduct<T>& task) {
  constexpr Size kPair = 2 * kLanes<T>;
  const Size paired = task.width / kPair * kPair;
  const Size vectored = task.width / kLanes<T> * kLanes<T>;
  constexpr Size kColumns = tuning::kSlabRunBytes / static_cast<Size>(sizeof(T));
  constexpr Size kRows = tuning::kSlabRows;
  for (Size begin = 0; begin < task.width; begin += kColumns) {
    const bool is_last = begin + kColumns >= task.width;
    for (Size first = 0; first < task.depth; first += kRows) {
      const bool is_deepest = first + kRows >= task.depth;
      const Range depth{first, is_deepest ? task.depth : first + kRows};
      const Size offset = is_deepest && !is_last ? kColumns : depth.end * task.stride;
      for_tiles<kProductSums / 2>(task.rank, [&](Size row, auto rows) {
        const SlabLookahead next{
            offset, {kRows * row / task.rank, kRows * (row + rows.kValue) / task.rank}};
        slab_tile<T, rows.kValue, 2>(task, row, depth, {begin, is_last ? paired : begin + kColumns},
                                     next);
        if (is_last) slab_tile<T, rows.kValue, 1>(task, row, depth, {paired, vectored}, next);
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

// With `fetches`, the rows that follow these are fetched on the way.
template <class T, int Rows, int Vectors>
void fibres_tile(const FibresProduct<T> task, Size row, Size column, bool fetches) {
  constexpr Size kBytes = sizeof(T);
  const T* left = task.fibres + row * task.spacing;
  const T* right = task.matrix + column;
  Vector<T> sum[Rows][Vectors] = {};
  for (Size k = 0; k < task.depth; ++k, right += task.rank) {
    if (fetches) fetch_ahead(left, (2 * Rows * task.spacing + k * Rows) * kBytes, Rows * kBytes);
    Vector<T> loaded[Vectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) loaded[v] = load(right + v * kLanes<T>);
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) sum[r][v] += left[r * task.spacing + k] * loaded[v];
    }
  }
  store_sums<T>(sum, false, task.out + row * task.rank + column, task.rank);
}

template <class T>
void fibres_product(const FibresProduct<T>& task) {
  constexpr int kRows = 6;
  const Size vectors = vectors_in<T>(task.rank);
  // A row's last vector overhangs the start of the next row, so the columns go from right to left.
  const auto rows_from = [&](Size row, auto rows) {
    for_tiles<kProductSums / kRows>(vectors, [&](Size done, auto tile) {
      fibres_tile<T, rows.kValue, tile.kValue>(
          task, row, (vectors - done - tile.kValue) * kLanes<T>, done == 0);
    });
  };
  Size row = 0;
  for (; row + kRows <= task.count; row += kRows) rows_from(row, Constant<kRows>{});
  for (; row < task.count; ++row) rows_from(row, Constant<1>{});
}

template <class T>
void convert_doubles(Size count, const std::byte* from, Size ahead, T* __restrict out) {
  constexpr Size kBytes = sizeof(double);
  constexpr Size kStep = 4 * kCacheLine / kBytes;
  const auto convert = [&](Size i) {
    double number = 0;
    __builtin_memcpy(&number, from + i * kBytes, kBytes);
    out[i] = static_cast<T>(number);
  };
  Size done = 0;
  for (; done + kStep <= count; done += kStep) {
    fetch_ahead(from, ahead + done * kBytes, kStep * kBytes);
    for (Size i = 0; i < kStep; ++i) convert(done + i);
  }
  fetch_ahead(from, ahead + done * kBytes, (count - done) * kBytes);
  for (; done < count; ++done) convert(done);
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
