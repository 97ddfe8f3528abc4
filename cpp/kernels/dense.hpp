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

// A block of the slab, where it lies or packed: entry (k, column) is data[k * down + column *
// across], for columns that start a pair of vectors. Both count from the block's corner.
template <class T>
struct SlabBlock {
  Range depth;
  Size first_column;
  const T* data;
  Size down;
  Size across;
};

// Adds a block of the slab to a tile of `Rows` rows of the result.
template <class T, int Rows, int Vectors>
void slab_tile(const SlabProduct<T> task, const SlabBlock<T> block, Size row, Range columns,
               SlabLookahead next) {
  constexpr Size kStep = Vectors * kLanes<T>;
  constexpr Size kBytes = sizeof(T);
  if (columns.begin + kStep > columns.end) return;
  const Size depth = block.depth.end - block.depth.begin;
  T weights[tuning::kPackedSlabRows][Rows];
  for (Size k = 0; k < depth; ++k) {
    __builtin_memcpy(weights[k], task.matrix + (block.depth.begin + k) * task.rank + row,
                     Rows * kBytes);
  }
  for (Size column = columns.begin; column + kStep <= columns.end; column += kStep) {
    Vector<T> sum[Rows][Vectors] = {};
    const T* right = block.data + (column - block.first_column) * block.across;
    Size ahead = (next.offset + next.rows.begin * task.stride + column) * kBytes;
    const Size fetched = next.rows.end - next.rows.begin;
    for (Size k = 0; k < depth; ++k, right += block.down) {
      if (k < fetched) {
        fetch_ahead(task.slab, ahead, kStep * kBytes);
        ahead += task.stride * kBytes;
      }
      add_outer_product<T>(weights[k], right, sum);
    }
    store_sums<T>(sum, block.depth.begin > 0, task.out + row * task.width + column, task.width);
  }
}

// Copies the block so that each pair of vectors' columns is contiguous.
template <class T>
SlabBlock<T> packed(const SlabBlock<T>& block, Size columns, T* storage) {
  constexpr Size kPair = 2 * kLanes<T>;
  const Size depth = block.depth.end - block.depth.begin;
  for (Size k = 0; k < depth; ++k) {
    for (Size column = 0; column < columns; column += kLanes<T>) {
      store(storage + column / kPair * kPair * depth + k * kPair + column % kPair,
            load(block.data + k * block.down + column));
    }
  }
  return {block.depth, block.first_column, storage, kPair, depth};
}

// The columns past the last whole vector.
template <class T>
void slab_rest(const SlabProduct<T>& task, Range depth, Size first_column) {
  for (Size column = first_column; column < task.width; ++column) {
    T* out = task.out + column;
    for (Size r = 0; r < task.rank; r += kLanes<T>) {
      Vector<T> sum{};
      for (Size k = depth.begin; k < depth.end; ++k) {
        sum += load(task.matrix + k * task.rank + r) * task.slab[k * task.stride + column];
      }
      for (Size lane = 0; lane < kLanes<T> && r + lane < task.rank; ++lane, out += task.width) {
        *out = depth.begin > 0 ? *out + sum[lane] : sum[lane];
      }
    }
  }
}

template <class T>
void slab_product(const SlabProduct<T>& task) {
  constexpr Size kPair = 2 * kLanes<T>;
  constexpr Size kColumns = tuning::kSlabRunBytes / static_cast<Size>(sizeof(T));
  constexpr int kTileRows = kProductSums / 2;
  const Size paired = task.width / kPair * kPair;
  const Size vectored = task.width / kLanes<T> * kLanes<T>;
  const bool packs = task.rank > tuning::kTilesWithoutPacking * kTileRows;
  const Size step = packs ? tuning::kPackedSlabRows : tuning::kSlabRows;
  alignas(kCacheLine) T storage[tuning::kPackedSlabRows * kColumns];
  for (Size begin = 0; begin < task.width; begin += kColumns) {
    const bool is_last = begin + kColumns >= task.width;
    for (Size first = 0; first < task.depth; first += step) {
      const bool is_deepest = first + step >= task.depth;
      const Range depth{first, is_deepest ? task.depth : first + step};
      const Size offset = is_deepest && !is_last ? kColumns : depth.end * task.stride;
      SlabBlock<T> block{depth, begin, task.slab + first * task.stride + begin, task.stride, 1};
      if (packs) block = packed(block, is_last ? vectored - begin : kColumns, storage);
      for_tiles<kTileRows>(task.rank, [&](Size row, auto rows) {
        const SlabLookahead next{offset,
                                 {step * row / task.rank, step * (row + rows.kValue) / task.rank}};
        slab_tile<T, rows.kValue, 2>(task, block, row, {begin, is_last ? paired : begin + kColumns},
                                     next);
        if (is_last) slab_tile<T, rows.kValue, 1>(task, block, row, {paired, vectored}, next);
      });
      if (is_last) slab_rest(task, depth, vectored);
    }
  }
}

// With `fetches`, the rows that follow these are fetched on the way.
template <class T, int Rows, int Vectors>
void fibres_tile(const FibresProduct<T> task, Size row, Size column, bool fetches) {
  constexpr Size kBytes = sizeof(T);
  const T* left = task.fibres + row * task.spacing;
  const T* right = task.matrix + column * task.depth;
  Vector<T> sum[Rows][Vectors] = {};
  for (Size k = 0; k < task.depth; ++k, right += kLanes<T>) {
    if (fetches) fetch_ahead(left, (2 * Rows * task.spacing + k * Rows) * kBytes, Rows * kBytes);
    Vector<T> loaded[Vectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) loaded[v] = load(right + v * kLanes<T> * task.depth);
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
