// Least squares for the factor rows of observed slices: the design, its sums, and the solves.
#pragma once

#include "kernels/hals.hpp"
#include "kernels/leaves.hpp"
#include "kernels/observed_tasks.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// Multiplies by the rows of up to three modes, from `mode` on.
template <class T, int Vectors, int Modes>
void hadamard_rows_tile(const HadamardRows<T> task, Size mode, Size column) {
  constexpr Size kAhead = rows_ahead(Modes * Vectors);
  const Id* ids[Modes];
  const T* tables[Modes];
  for (int m = 0; m < Modes; ++m) {
    ids[m] = task.ids[mode + m] + task.first;
    tables[m] = task.tables[mode + m] + column;
  }
  T* out = task.out + column;
  for (Size e = 0; e < task.count; ++e, out += task.stride) {
    Vector<T> product[Vectors];
    TENSKETCH_UNROLL
    for (int m = 0; m < Modes; ++m) {
      if (task.first + e + kAhead < task.readable) {
        prefetch_row<T, Vectors>(tables[m] + ids[m][e + kAhead] * task.width);
      }
      const T* row = tables[m] + ids[m][e] * task.width;
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        product[v] = m == 0 ? load(row + v * kLanes<T>) : product[v] * load(row + v * kLanes<T>);
      }
    }
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      T* to = out + v * kLanes<T>;
      store(to, mode == 0 ? product[v] : product[v] * load(to));
    }
  }
}

template <class T>
void hadamard_rows(const HadamardRows<T>& task) {
  for_tiles<4>(task.width / kLanes<T>, [&](Size first, auto vectors) {
    for_tiles<3>(task.modes, [&](Size mode, auto modes) {
      hadamard_rows_tile<T, decltype(vectors)::kValue, modes.kValue>(task, mode, first * kLanes<T>);
    });
  });
}

template <class T, int Rows, int Vectors>
void normal_sums_tile(const NormalSums<T> task, Size row, Size column) {
  Vector<T> sum[Rows][Vectors] = {};
  const T* entry = task.block;
  for (Size e = 0; e < task.count; ++e, entry += task.stride) {
    add_outer_product<T>(entry + row, entry + column, sum);
  }
  store_sums<T>(sum, task.adds, task.sums + row * task.stride + column, task.stride);
}

template <class T>
void normal_sums(const NormalSums<T>& task) {
  for_tiles<2>(vectors_in<T>(task.rank), [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const Size column = first * kLanes<T>;
    for_tiles<kOuterSumsInRegisters / kVectors>(task.rank + 1 - column, [&](Size row, auto rows) {
      normal_sums_tile<T, rows.kValue, kVectors>(task, column + row, column);
    });
  });
}

// The vectors of a buffer that is aligned for them.
template <class T>
struct Lanes {
  using Cell [[gnu::vector_size(kVectorBytes), gnu::may_alias]] = T;
  Cell* cells;

  TENSKETCH_INLINE explicit Lanes(const T* numbers)
      : cells(reinterpret_cast<Cell*>(const_cast<T*>(numbers))) {}
  TENSKETCH_INLINE Cell& operator[](Size index) const { return cells[index]; }
  // Of a packed lower triangle.
  TENSKETCH_INLINE Cell* row(Size index) const { return cells + index * (index + 1) / 2; }
};

// G + diag(added) = L D L'. With b as one more row of G, that row of L is D⁻¹ L⁻¹ b.
template <class T>
void factor_lanes(Size rank, Lanes<T> normal, Lanes<T> added, Lanes<T> lower, Lanes<T> solution,
                  const T* noise) {
  const Lanes<T> scaled = solution;
  for (Size j = 0; j < rank; ++j) {
    Vector<T> pivot = normal.row(j)[j];
    for (Size k = 0; k < j; ++k) {
      scaled[k] = lower.row(j)[k] * lower.row(k)[k];
      pivot -= scaled[k] * lower.row(j)[k];
    }
    lower.row(j)[j] = pivot = (pivot > 0 ? pivot : Vector<T>{}) + added[j];
    const Vector<T> inverse = 1 / pivot;
    for_tiles<6>(rank - j, [&](Size first, auto count) {
      constexpr int kRows = decltype(count)::kValue;
      Vector<T> sum[kRows];
      TENSKETCH_UNROLL
      for (int i = 0; i < kRows; ++i) sum[i] = normal.row(j + 1 + first + i)[j];
      for (Size k = 0; k < j; ++k) {
        TENSKETCH_UNROLL
        for (int i = 0; i < kRows; ++i) sum[i] -= lower.row(j + 1 + first + i)[k] * scaled[k];
      }
      TENSKETCH_UNROLL
      for (int i = 0; i < kRows; ++i) lower.row(j + 1 + first + i)[j] = sum[i] * inverse;
    });
  }
  for (Size j = 0; j < rank; ++j) solution[j] = lower.row(rank)[j];
  for (Size j = 0; noise != nullptr && j < rank; ++j) {
    Vector<T> root = lower.row(j)[j];
    for (Size lane = 0; lane < kLanes<T>; ++lane) {
      root[lane] = static_cast<T>(__builtin_sqrt(root[lane]));
    }
    solution[j] += Lanes<T>(noise)[j] / root;
  }
  for (Size j = rank - 1; j > 0; --j) {
    const Vector<T> known = solution[j];
    for (Size k = 0; k < j; ++k) solution[k] -= lower.row(j)[k] * known;
  }
}

// HALS from the old rows, on G + diag(added).
template <class T>
void descend_lanes(const LaneProblems<T>& task, Lanes<T> added, T* a) {
  const Size rank = task.rank;
  const Lanes<T> normal(task.normal);
  for (Size r = 0; r < rank; ++r) {
    Lanes<T>{a}[r] = Lanes<T>(task.rows)[r];
    added[r] = 1 / (normal.row(r)[r] + added[r]);
  }
  hals<T, 1>(
      rank, task.rounds, task.nonnegative, task.l1, reinterpret_cast<const T*>(normal.row(rank)), a,
      kLanes<T>,
      [&](Size r, Size k) -> Vector<T> { return k < r ? normal.row(r)[k] : normal.row(k)[r]; },
      [&](Vector<T> numerator, Size r) { return numerator * added[r]; });
}

template <class T>
void solve_lanes(const LaneProblems<T>& task) {
  // A ridge just above the rounding of G, which gives a singular problem its shortest solution.
  constexpr T kDamping = sizeof(T) == 4 ? 2e-6 : 1e-13;
  constexpr T kTiny = sizeof(T) == 4 ? 1e-36 : 1e-300;
  const Size rank = task.rank;
  const Lanes<T> normal(task.normal);
  const Lanes<T> rows(task.rows);
  const Lanes<T> added(task.work);
  const Lanes<T> best(task.work + rank * kLanes<T>);
  const Lanes<T> spare(task.work + 2 * rank * kLanes<T>);

  Vector<T> top = Vector<T>{} + task.least_diagonal;
  for (Size r = 0; r < rank; ++r) top = normal.row(r)[r] > top ? normal.row(r)[r] : top;
  for (Size r = 0; r < rank; ++r) added[r] = kDamping * top + kTiny + task.ridge[r];
  if (task.rounds > 0) {
    descend_lanes(task, added, task.work + rank * kLanes<T>);
  } else {
    factor_lanes(rank, normal, added, spare, best, task.noise);
  }

  Vector<T> explained{};
  Vector<T> gross{};
  for (Size r = 0; r < rank; ++r) {
    Vector<T> a = best[r] + (task.relaxation - 1) * (best[r] - rows[r]);
    if (task.nonnegative) a = a > 0 ? a : Vector<T>{};
    rows[r] = a = top > 0 ? a : Vector<T>{};
    Vector<T> slope = normal.row(rank)[r];
    for (Size k = 0; k < r; ++k) slope -= normal.row(r)[k] * rows[k];
    const Vector<T> own = normal.row(r)[r] * a;
    explained += a * (2 * slope - own);
    gross += a * own;
  }
  store(task.scores, explained);
  store(task.scores + kLanes<T>, gross);
}

}  // namespace tensketch::TENSKETCH_LEVEL
