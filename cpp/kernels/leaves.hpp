// Loops over non-zeros. None branches on where a fibre ends: most fibres of real data have one or
// two entries, in no order that a CPU could predict.
#pragma once

#include "base/read_ahead.hpp"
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

// How many steps ahead to fetch, in a loop whose step waits for this many vectors.
constexpr Size rows_ahead(Size vectors) {
  const Size rows = tuning::kRowBytesAhead / (vectors * kVectorBytes);
  if (rows < tuning::kFewestRowsAhead) return tuning::kFewestRowsAhead;
  return rows < tuning::kMostRowsAhead ? rows : tuning::kMostRowsAhead;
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

// Calls step(row, value, opens) for each non-zero, with its row of `matrix`.
template <int Vectors, class T, class Row, class Step>
TENSKETCH_INLINE void for_leaves(const Leaves<T>& leaves, Row* matrix, Size width,
                                 const Step& step) {
  const auto row_of = [&](Size e) { return matrix + leaves.ids[e] * width; };
  const auto batch = [&](Size e) {
    constexpr int kBatch = tuning::kLeavesAtOnce;
    Row* rows[kBatch];
    Size opens[kBatch];
    TENSKETCH_UNROLL
    for (int i = 0; i < kBatch; ++i) {
      rows[i] = in_register(row_of(e + i));
      opens[i] = in_register<Size>(leaves.opens[e + i]);
    }
    TENSKETCH_UNROLL
    for (int i = 0; i < kBatch; ++i) step(rows[i], leaves.values[e + i], opens[i]);
  };
  step(row_of(0), leaves.values[0], 0);
  const Size last = leaves.count - tuning::kLeavesAtOnce;
  // The fetching runs on into the next call's entries.
  constexpr Size kAhead = rows_ahead(Vectors);
  const Size last_fetching = leaves.readable - kAhead - tuning::kLeavesAtOnce;
  Size e = 1;
  for (const Size end = last_fetching < last ? last_fetching : last; e <= end;
       e += tuning::kLeavesAtOnce) {
    TENSKETCH_UNROLL
    for (int i = 0; i < tuning::kLeavesAtOnce; ++i) {
      prefetch_row<T, Vectors>(row_of(e + i + kAhead));
    }
    batch(e);
  }
  for (; e <= last; e += tuning::kLeavesAtOnce) batch(e);
  for (; e < leaves.count; ++e) step(row_of(e), leaves.values[e], leaves.opens[e]);
}

template <int Vectors, class T, class Stride>
void gather_tile(const Leaves<T> leaves, const T* factor, Stride stride, T* out) {
  static constexpr T kKeep[2] = {1, 0};
  const Size width = stride;
  Vector<T> sum[Vectors] = {};
  for_leaves<Vectors>(leaves, factor, width, [&](const T* row, T value, Size opens) {
    const T keep = kKeep[opens];
    out += opens * width;
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      sum[v] = sum[v] * keep + value * load(row + v * kLanes<T>);
      store(out + v * kLanes<T>, sum[v]);
    }
  });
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
  for_leaves<Vectors>(leaves, out, width, [&](T* row, T value, Size opens) {
    rows += opens * width;
    add_scaled<T, Vectors>(row, value, rows);
  });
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
  const auto row_of = [&](Size e) { return out + to[e] * width; };
  const auto add = [&](Size e, T* row) {
    add_scaled<T, Vectors>(row, values[e], rows + from[e] * width);
  };
  constexpr Size kAhead = rows_ahead(2 * Vectors);
  const Size fetched = count > kAhead ? count - kAhead : 0;
  for (Size e = 0; e < count - fetched; ++e) prefetch_row<T, Vectors>(row_of(e));
  read_ahead<tuning::kLeavesAtOnce>(0, fetched, row_of, [&](Size e, T* row) {
    prefetch_row<T, Vectors>(row_of(e + kAhead));
    add(e, row);
  });
  for (Size e = fetched; e < count; ++e) add(e, row_of(e));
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
