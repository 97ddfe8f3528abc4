// One step down a CSF tree: each child's row times its parent's matrix.
#pragma once

#include "base/read_ahead.hpp"
#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// Siblings share each load of their parent's matrix.
template <class T, int Rows, int Vectors, bool Siblings>
TENSKETCH_INLINE void row_products_tile(const RowProducts<T>& task, Size first, Size column,
                                        Size depth) {
  const T* left[Rows];
  const T* right[Rows];
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) {
    const Size row = task.row_ids != nullptr ? task.row_ids[first + r] : first + r;
    left[r] = task.rows + row * task.row_stride;
    right[r] = task.matrices + task.parents[Siblings ? first : first + r] * task.matrix_stride;
  }
  const bool adds = task.out_ids != nullptr;
  T* outs[Rows];
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) {
    const Size row = adds ? task.out_ids[first + r] : first + r;
    outs[r] = in_register(task.out + row * task.out_stride + column);
  }
  Vector<T> sum[Rows][Vectors] = {};
  for (Size k = 0, at = column; k < depth; ++k, at += task.width) {
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) {
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        sum[r][v] += left[r][k] * load(right[Siblings ? 0 : r] + at + v * kLanes<T>);
      }
    }
  }
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) {
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      T* to = outs[r] + v * kLanes<T>;
      store(to, adds ? sum[r][v] + load(to) : sum[r][v]);
    }
  }
}

template <class T, int Vectors, class Depth>
void row_products_columns(const RowProducts<T> task, Size column, Depth depth) {
  constexpr int kRows = 4;
  // With small families and small matrices, sharing loads saves less than the branch costs.
  constexpr Size kLoadsPerBranch = 128;
  const Size families = task.count > 0 ? task.parents[task.count - 1] - task.parents[0] : 0;
  const bool shares = families * kLoadsPerBranch <= task.count * task.depth * Vectors;
  Size first = 0;
  for (; first + kRows <= task.count; first += kRows) {
    if (shares && task.parents[first] == task.parents[first + kRows - 1]) {
      row_products_tile<T, kRows, Vectors, true>(task, first, column, depth);
    } else {
      row_products_tile<T, kRows, Vectors, false>(task, first, column, depth);
    }
  }
  for (; first < task.count; ++first) {
    row_products_tile<T, 1, Vectors, true>(task, first, column, depth);
  }
}

template <class T>
void row_products(const RowProducts<T>& task) {
  if (task.row_ids != nullptr) {
    for (Size c = 0; c < task.count; ++c) {
      const T* row = task.rows + task.row_ids[c] * task.row_stride;
      __builtin_prefetch(row);
      __builtin_prefetch(row + task.depth - 1);
    }
  }
  if (task.out_ids != nullptr) {
    for (Size c = 0; c < task.count; ++c) {
      __builtin_prefetch(task.out + task.out_ids[c] * task.out_stride);
    }
  }
  // At low ranks a loop over the depth would cost more than its arithmetic.
  constexpr int kUnrolledDepth = 8;
  if (task.width <= kLanes<T> && task.depth > 0 && task.depth <= kUnrolledDepth) {
    with_constant<kUnrolledDepth>(task.depth,
                                  [&](auto depth) { row_products_columns<T, 1>(task, 0, depth); });
    return;
  }
  for_tiles<3>(vectors_in<T>(task.width), [&](Size first, auto vectors) {
    row_products_columns<T, vectors.kValue>(task, first * kLanes<T>, task.depth);
  });
}

template <class T, class Sum>
void add_rows(Size count, const Addition<T, Sum>* additions, Size width) {
  constexpr Size kAhead = 48;
  const Size last = width - kLanes<Sum>;
  for (Size i = -kAhead; i < count; ++i) {
    if (i + kAhead < count) {
      const auto& next = additions[i + kAhead];
      fetch_ahead(next.to, 0, width * Size{sizeof(Sum)});
      fetch_ahead(next.to + width - 1, 0, 1);
      fetch_ahead(next.from, 0, width * Size{sizeof(T)});
      fetch_ahead(next.from + width - 1, 0, 1);
    }
    if (i < 0) continue;
    const auto [to, from, weight] = additions[i];
    if (last < 0) {
      for (Size j = 0; j < width; ++j) to[j] += weight * from[j];
      continue;
    }
    // The last vector may overlap the one before, so it is read before that is written.
    const Vector<Sum> tail = load(to + last) + weight * load_as<Sum>(from + last);
    for (Size j = 0; j < last; j += kLanes<Sum>) {
      store(to + j, load(to + j) + weight * load_as<Sum>(from + j));
    }
    store(to + last, tail);
  }
}

template <class T>
void extend_kronecker(Size count, Size done, Size width, const T* const* rows, const T* signs,
                      T* out, Size stride) {
  for (Size i = 0; i < count; ++i, out += stride) {
    const T* __restrict row = rows[i];
    // From the back, each block lands only on numbers that have been used.
    for (Size k = done - 1; k >= 0; --k) {
      const T weight = signs[i] * out[k];
      T* to = out + k * width;
      if (width < kLanes<T>) {
        for (Size j = 0; j < width; ++j) to[j] = weight * row[j];
        continue;
      }
      for (Size j = 0; j + kLanes<T> < width; j += kLanes<T>) store(to + j, weight * load(row + j));
      store(to + width - kLanes<T>, weight * load(row + width - kLanes<T>));
    }
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
