// Loops over non-zeros. None branches on where a fibre ends: most fibres of real data have one or
// two entries, in no order that a CPU could predict.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

constexpr int kLeafTile = 4;

template <class T, int Vectors>
TENSKETCH_INLINE void prefetch_row(const T* row) {
  constexpr Size kLine = 64 / static_cast<Size>(sizeof(T));
  TENSKETCH_UNROLL
  for (Size at = 0; at < Vectors * kLanes<T>; at += kLine) __builtin_prefetch(row + at);
}

template <class T, int Vectors>
TENSKETCH_INLINE void add_scaled(T* to, T scale, const T* from) {
  TENSKETCH_UNROLL
  for (int v = 0; v < Vectors; ++v) {
    store(to + v * kLanes<T>, load(to + v * kLanes<T>) + scale * load(from + v * kLanes<T>));
  }
}

template <class T, int Vectors>
void gather_tile(const Leaves<T> leaves, const T* factor, Size width, T* out) {
  static constexpr T kKeep[2] = {1, 0};
  Vector<T> sum[Vectors] = {};
  const auto step = [&](Size e, Size opens) {
    const T* row = factor + leaves.ids[e] * width;
    const T value = leaves.values[e];
    const T keep = kKeep[opens];
    out += opens * width;
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      sum[v] = sum[v] * keep + value * load(row + v * kLanes<T>);
      store(out + v * kLanes<T>, sum[v]);
    }
  };
  step(0, 0);
  Size e = 1;
  for (; e + tuning::kPrefetchDistance < leaves.count; ++e) {
    prefetch_row<T, Vectors>(factor + leaves.ids[e + tuning::kPrefetchDistance] * width);
    step(e, leaves.opens[e]);
  }
  for (; e < leaves.count; ++e) step(e, leaves.opens[e]);
}

template <class T>
void gather_leaves(const Leaves<T>& leaves, const T* factor, Size width, T* out) {
  for_tiles<kLeafTile>(width / kLanes<T>, [&](Size first, auto vectors) {
    const Size column = first * kLanes<T>;
    gather_tile<T, vectors.kValue>(leaves, factor + column, width, out + column);
  });
}

template <class T, int Vectors>
void scatter_tile(const Leaves<T> leaves, const T* rows, Size width, T* out) {
  const auto step = [&](Size e, Size opens) {
    rows += opens * width;
    add_scaled<T, Vectors>(out + leaves.ids[e] * width, leaves.values[e], rows);
  };
  step(0, 0);
  Size e = 1;
  for (; e + tuning::kPrefetchDistance < leaves.count; ++e) {
    prefetch_row<T, Vectors>(out + leaves.ids[e + tuning::kPrefetchDistance] * width);
    step(e, leaves.opens[e]);
  }
  for (; e < leaves.count; ++e) step(e, leaves.opens[e]);
}

template <class T>
void scatter_leaves(const Leaves<T>& leaves, const T* rows, Size width, T* out) {
  for_tiles<kLeafTile>(width / kLanes<T>, [&](Size first, auto vectors) {
    const Size column = first * kLanes<T>;
    scatter_tile<T, vectors.kValue>(leaves, rows + column, width, out + column);
  });
}

template <class T>
void add_scaled_rows(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                     Size width, T* out) {
  for_tiles<kLeafTile>(width / kLanes<T>, [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const T* source = rows + first * kLanes<T>;
    T* target = out + first * kLanes<T>;
    const Size stride = width;
    for (Size e = 0; e < count; ++e) {
      if (e + tuning::kPrefetchDistance < count) {
        prefetch_row<T, kVectors>(target + to[e + tuning::kPrefetchDistance] * stride);
      }
      add_scaled<T, kVectors>(target + to[e] * stride, values[e], source + from[e] * stride);
    }
  });
}

template <class T>
void add_row_products(const ElementwiseProducts<T>& given) {
  const ElementwiseProducts<T> task = given;
  for_tiles<2 * kLeafTile>(task.width / kLanes<T>, [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const Size column = first * kLanes<T>;
    for (Size e = 0; e < task.count; ++e) {
      Vector<T> product[kVectors];
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) product[v] = Vector<T>{} + task.values[e];
      for (Size mode = 0; mode < task.modes; ++mode) {
        const T* row = task.tables[mode] + task.ids[mode][e] * task.width + column;
        TENSKETCH_UNROLL
        for (int v = 0; v < kVectors; ++v) product[v] *= load(row + v * kLanes<T>);
      }
      T* out = task.out + task.places[e] * task.width + column;
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        store(out + v * kLanes<T>, load(out + v * kLanes<T>) + product[v]);
      }
    }
  });
}

}  // namespace tensketch::TENSKETCH_LEVEL
