// One step up a CSF tree: many small matrix products whose depth is the number of children.
#pragma once

#include "base/read_ahead.hpp"
#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// A tile's sums, one row of its right operand and one broadcast fit in 16 registers.
constexpr int kOuterSumsInRegisters = 12;

// The same for the tiles of a dense product, which use all the registers that the level has.
constexpr int kTileVectors = kVectorBytes == 64 ? 4 : 2;
constexpr int kTileRows = tuning::kProductRows;

// A mispredicted end of a parent's children takes as long as storing this many vectors.
constexpr Size kStoresPerBranch = 24;

template <class T, int Rows, int Vectors, class Stored>
TENSKETCH_INLINE void add_outer_product(const T* left, const Stored* right,
                                        Vector<T> (&sum)[Rows][Vectors]) {
  Vector<T> loaded[Vectors];
  TENSKETCH_UNROLL
  for (int v = 0; v < Vectors; ++v) loaded[v] = load_as<T>(right + v * kLanes<T>);
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) {
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) sum[r][v] += left[r] * loaded[v];
  }
}

template <class T, int Rows, int Vectors>
TENSKETCH_INLINE void store_sums(const Vector<T> (&sum)[Rows][Vectors], bool adds, T* out,
                                 Size stride) {
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) {
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      T* to = out + r * stride + v * kLanes<T>;
      store(to, adds ? sum[r][v] + load(to) : sum[r][v]);
    }
  }
}

template <class T, int Rows, int Vectors>
void outer_sums_tile(const OuterSums<T> task, Size row, Size column) {
  const T* factor = task.factor + row;
  T* out = task.out + row * task.width + column;
  for (Size parent = 0; parent < task.parents; ++parent, out += task.out_stride) {
    Vector<T> sum[Rows][Vectors] = {};
    const Size end = task.bounds[parent + 1];
    for (Size child = task.bounds[parent]; child < end; ++child) {
      add_outer_product<T>(factor + task.ids[child] * task.factor_stride,
                           task.vectors + child * task.vector_stride + column, sum);
    }
    store_sums<T>(sum, parent == 0 && task.continues, out, task.width);
  }
}

// The same for one vector's width, with no branch on where a parent's children end: each child
// stores the sums so far.
template <class T, int Rows>
void running_sums_tile(const OuterSums<T> task, const std::uint8_t* opens, Size row) {
  static constexpr T kKeep[2] = {1, 0};
  T* out = task.out + row * task.width;
  Vector<T> sum[Rows][1] = {};
  const auto read = [&](Size child) { return Size{task.ids[child]} << 1 | opens[child]; };
  const auto add = [&](Size child, Size id_and_flag) __attribute__((always_inline)) {
    const T* left = task.factor + row + (id_and_flag >> 1) * task.factor_stride;
    const Vector<T> right = load(task.vectors + child * task.vector_stride);
    const T keep = kKeep[id_and_flag & 1];
    out += (id_and_flag & 1) * task.out_stride;
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) sum[r][0] = sum[r][0] * keep + left[r] * right;
    store_sums<T>(sum, false, out, task.width);
  };
  read_ahead<2>(0, task.bounds[task.parents], read, add);
}

// A width of up to two vectors needs no padding, unless the task continues: rows are stored in
// rising order, so each one's overhang is overwritten by the next.
template <class T>
void outer_sums(const OuterSums<T>& task) {
  const Size children = task.bounds[task.parents];
  for (Size child = 0; child < children; ++child) {
    const T* row = task.factor + task.ids[child] * task.factor_stride;
    __builtin_prefetch(row);
    __builtin_prefetch(row + task.rank - 1);
  }
  if (task.width <= kLanes<T> && !task.continues && children <= tuning::kMaxBatch &&
      task.parents > 1 &&
      (children - task.parents) * task.rank <= task.parents * kStoresPerBranch) {
    std::uint8_t opens[tuning::kMaxBatch] = {};
    for (Size parent = 1; parent < task.parents; ++parent) opens[task.bounds[parent]] = 1;
    for_tiles<kOuterSumsInRegisters>(task.rank, [&](Size row, auto rows) {
      running_sums_tile<T, rows.kValue>(task, opens, row);
    });
    return;
  }
  for_tiles<2>(vectors_in<T>(task.width), [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    for_tiles<kOuterSumsInRegisters / kVectors>(task.rank, [&](Size row, auto rows) {
      outer_sums_tile<T, rows.kValue, kVectors>(task, row, first * kLanes<T>);
    });
  });
}

template <class T>
void spread(Size rows, Size width, const T* from, T* to) {
  const Size stride = vectors_in<T>(width) * kLanes<T>;
  const Size last = stride - kLanes<T>;
  Vector<T> left{};  // of a row, from each lane of its last vector on
  for (Size lane = 0; lane < kLanes<T>; ++lane) left[lane] = static_cast<T>(width - last - lane);
  for (Size row = 0; row < rows; ++row, from += width, to += stride) {
    for (Size at = 0; at < last; at += kLanes<T>) store(to + at, load(from + at));
    store(to + last, left > 0 ? load(from + last) : Vector<T>{});
  }
}

template <class T>
void squeeze(Size count, Size rows, Size width, T* data, Size stride) {
  const Size padded = vectors_in<T>(width) * kLanes<T>;
  if (padded == width) return;
  for (Size matrix = 0; matrix < count; ++matrix, data += stride) {
    // In rising order, each store's overhang lands only on what has been read already.
    for (Size row = 1; row < rows; ++row) {
      for (Size at = 0; at < padded; at += kLanes<T>) {
        store(data + row * width + at, load(data + row * padded + at));
      }
    }
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
