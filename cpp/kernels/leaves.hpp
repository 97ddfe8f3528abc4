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

// Calls body(column, vectors, stride) for tiles that cover a padded row. Where one tile does, the
// stride is a constant, which saves three multiplications for each entry.
template <class T, class Body>
TENSKETCH_INLINE void for_row_tiles(Size width, const Body& body) {
  if (width <= kLeafTile * kLanes<T>) {
    with_constant<kLeafTile>(width / kLanes<T>, [&](auto vectors) {
      body(0, vectors, Constant<vectors.kValue * kLanes<T>>{});
    });
    return;
  }
  for_tiles<kLeafTile>(width / kLanes<T>,
                       [&](Size first, auto vectors) { body(first * kLanes<T>, vectors, width); });
}

template <int Vectors, class T, class Stride>
void gather_tile(const Leaves<T> leaves, const T* factor, Stride stride, T* out) {
  static constexpr T kKeep[2] = {1, 0};
  const Size width = stride;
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
  for (; leaves.fetches && e + tuning::kPrefetchDistance < leaves.count; ++e) {
    prefetch_row<T, Vectors>(factor + leaves.ids[e + tuning::kPrefetchDistance] * width);
    step(e, leaves.opens[e]);
  }
  for (; e < leaves.count; ++e) step(e, leaves.opens[e]);
}

template <class T>
void gather_leaves(const Leaves<T>& leaves, const T* factor, Size width, T* out) {
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    gather_tile<vectors.kValue>(leaves, factor + column, stride, out + column);
  });
}

template <int Vectors, class T, class Stride>
void scatter_tile(const Leaves<T> leaves, const T* rows, Stride stride, T* out) {
  const Size width = stride;
  const auto step = [&](Size e, Size opens) {
    rows += opens * width;
    add_scaled<T, Vectors>(out + leaves.ids[e] * width, leaves.values[e], rows);
  };
  step(0, 0);
  Size e = 1;
  for (; leaves.fetches && e + tuning::kPrefetchDistance < leaves.count; ++e) {
    prefetch_row<T, Vectors>(out + leaves.ids[e + tuning::kPrefetchDistance] * width);
    step(e, leaves.opens[e]);
  }
  for (; e < leaves.count; ++e) step(e, leaves.opens[e]);
}

template <class T>
void scatter_leaves(const Leaves<T>& leaves, const T* rows, Size width, T* out) {
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    scatter_tile<vectors.kValue>(leaves, rows + column, stride, out + column);
  });
}

template <int Vectors, class T, class Stride>
void scaled_rows_tile(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                      Stride stride, T* out) {
  const Size width = stride;
  const auto step = [&](Size e) {
    add_scaled<T, Vectors>(out + to[e] * width, values[e], rows + from[e] * width);
  };
  Size e = 0;
  for (; e + tuning::kPrefetchDistance < count; ++e) {
    prefetch_row<T, Vectors>(out + to[e + tuning::kPrefetchDistance] * width);
    step(e);
  }
  for (; e < count; ++e) step(e);
}

template <class T>
void add_scaled_rows(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                     Size width, T* out) {
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    scaled_rows_tile<vectors.kValue>(count, values, from, to, rows + column, stride, out + column);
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
