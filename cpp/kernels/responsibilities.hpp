// The two halves of a step of expectation and maximisation, for counts under a CP model.
#pragma once

#include "base/read_ahead.hpp"
#include "kernels/count_tasks.hpp"
#include "kernels/kernels.hpp"
#include "kernels/normals.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// As for doubles, with a shorter series.
TENSKETCH_INLINE Vector<float> logarithm(Vector<float> x) {
  using Bits = VectorOf<std::int32_t, kLanes<float>>::Type;
  constexpr std::int32_t kBitsOfRootHalf = 0x3F3504F3;
  const Bits e = (__builtin_bit_cast(Bits, x) - kBitsOfRootHalf) >> 23;
  const auto m = __builtin_bit_cast(Vector<float>, __builtin_bit_cast(Bits, x) - e * (1 << 23));
  const Vector<float> s = (m - 1) / (m + 1);
  Vector<float> series{};
  TENSKETCH_UNROLL
  for (int power = 9; power > 0; power -= 2) {
    series = series * (s * s) + 2 / static_cast<float>(power);
  }
  return __builtin_convertvector(e, Vector<float>) * 0.693147181F + s * series;
}

template <class V>
TENSKETCH_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}
template <class V>
TENSKETCH_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

// The sums of neighbouring lanes: those of `a`, and then those of `b`.
template <class T, int... Lane>
TENSKETCH_INLINE Vector<T> pair_sums(Vector<T> a, Vector<T> b) {
  if constexpr (sizeof...(Lane) < kLanes<T>) {
    return pair_sums<T, Lane..., sizeof...(Lane)>(a, b);
  } else {
    return __builtin_shufflevector(a, b, (2 * Lane)...) +
           __builtin_shufflevector(a, b, (2 * Lane + 1)...);
  }
}

// Lane i gets the sum of the lanes of row(first + i). A tree takes far fewer shuffles than a sum
// for each row would.
template <class T, Size Rows = kLanes<T>, class Row>
TENSKETCH_INLINE Vector<T> row_sums(Size first, const Row& row) {
  if constexpr (Rows == 1) {
    return row(first);
  } else {
    const Vector<T> early = row_sums<T, Rows / 2>(first, row);
    return pair_sums<T>(early, row_sums<T, Rows / 2>(first + Rows / 2, row));
  }
}

// A row has Vectors vectors. If that is 0, `width` tells.
template <class T, int Vectors>
TENSKETCH_INLINE Size known_width(Size width) {
  return Vectors > 0 ? Vectors * kLanes<T> : width;
}

// Whether the next batch's rows are fetched during this one. In one burst they would stall it.
template <class T>
TENSKETCH_INLINE bool fetches_next(const Responsibilities<T>& task, Size first) {
  return task.fetches && first + 2 * kCountBatch <= task.count;
}

// products[e] = (weights, or else products[e]) * the rows of Modes modes.
template <class T, int Vectors, int Modes, bool Starts>
void multiply_rows(const Responsibilities<T>& task, Size mode, Size first, Size count) {
  const Size width = known_width<T, Vectors>(task.width);
  const T* tables[Modes];
  const Id* ids[Modes];
  for (int n = 0; n < Modes; ++n) {
    tables[n] = task.tables[mode + n];
    ids[n] = task.ids[mode + n] + first;
  }
  const T* weights = task.weights;
  T* out = task.products;
  const bool fetches = fetches_next(task, first);
  const Size bytes = width * Size{sizeof(T)};
  for (Size e = 0; e < count; ++e, out += width) {
    if (fetches) {  // the first mode is usually sorted
      TENSKETCH_UNROLL
      for (int n = Starts ? 1 : 0; n < Modes; ++n) {
        fetch_ahead(tables[n], ids[n][e + kCountBatch] * bytes, bytes);
      }
    }
    const T* rows[Modes];
    TENSKETCH_UNROLL
    for (int n = 0; n < Modes; ++n) rows[n] = tables[n] + ids[n][e] * width;
    for (Size at = 0; at < width; at += kLanes<T>) {
      Vector<T> product = load(Starts ? weights + at : out + at);
      TENSKETCH_UNROLL
      for (int n = 0; n < Modes; ++n) product *= load(rows[n] + at);
      store(out + at, product);
    }
  }
}

// ratios[e] = x / m. On entry it holds x, and is 0 from `count` to the end of that vector.
template <class T, int Vectors>
TENSKETCH_INLINE void divide_by_rates(const Responsibilities<T>& task, Size count, T* ratios,
                                      RateSums& totals) {
  // A rate that has underflowed must leave x / m finite.
  constexpr T kLeastRate = sizeof(T) == 4 ? 1e-32 : 1e-290;
  const Size width = known_width<T, Vectors>(task.width);
  const T* products = task.products;
  Vector<T> logs{};
  Vector<T> inner{};
  Vector<T> rates{};
  Vector<T> squares{};
  for (Size e = 0; e < count; e += kLanes<T>) {
    const Vector<T> m = row_sums<T>(e, [&](Size row) __attribute__((always_inline)) {
      Vector<T> sum = load(products + row * width);
      for (Size at = kLanes<T>; at < width; at += kLanes<T>) {
        sum += load(products + row * width + at);
      }
      return sum;
    });
    const Vector<T> x = load(ratios + e) * task.scale;
    const Vector<T> positive = larger(m, Vector<T>{} + kLeastRate);
    store(ratios + e, x / positive);
    logs += x * logarithm(positive);
    inner += x * m;
    rates += m;
    squares += (x - m) * (x - m);
  }
  totals.logs += sum_of_lanes<T>(logs);
  totals.inner += sum_of_lanes<T>(inner);
  totals.rates += sum_of_lanes<T>(rates);
  totals.squares += sum_of_lanes<T>(squares);
}

// sums[n][ids[n][e]] += ratios[e] * products[e]. The modes take turns, so that one whose id repeats
// does not keep the others waiting for its last store.
template <class T, int Vectors, int Modes>
void add_responsibilities(const Responsibilities<T>& task, const Size* modes, Size first,
                          Size count, const T* ratios) {
  const Size width = known_width<T, Vectors>(task.width);
  T* sums[Modes];
  const Id* ids[Modes];
  for (int n = 0; n < Modes; ++n) {
    sums[n] = task.sums[modes[n]];
    ids[n] = task.ids[modes[n]] + first;
  }
  const T* products = task.products;
  const bool fetches = fetches_next(task, first);
  const Size bytes = width * Size{sizeof(T)};
  for (Size e = 0; e < count; ++e, products += width) {
    if (fetches) {
      TENSKETCH_UNROLL
      for (int n = 0; n < Modes; ++n) fetch_ahead(sums[n], ids[n][e + kCountBatch] * bytes, bytes);
    }
    const T ratio = ratios[e];
    T* rows[Modes];
    TENSKETCH_UNROLL
    for (int n = 0; n < Modes; ++n) rows[n] = sums[n] + ids[n][e] * width;
    for (Size at = 0; at < width; at += kLanes<T>) {
      const Vector<T> responsibility = ratio * load(products + at);
      TENSKETCH_UNROLL
      for (int n = 0; n < Modes; ++n) store(rows[n] + at, load(rows[n] + at) + responsibility);
    }
  }
}

// Whether a whole batch's ids come in long runs, as those of sorted entries do in their first
// modes.
TENSKETCH_INLINE bool has_long_runs(const Id* ids) {
  constexpr Id kMostChanges = 3;
  Id changes = 0;
  for (Size e = 0; e < kCountBatch; ++e) changes += static_cast<Id>(ids[e] != ids[e + 1]);
  return changes <= kMostChanges;
}

// As `add_responsibilities`, but a run's sum stays in a register. Through memory, each entry would
// wait for the store of the one before.
template <class T>
TENSKETCH_INLINE void add_runs(const T* products, const T* ratios, const Id* ids, Size width,
                               T* sums) {
  for (Size at = 0; at < width; at += kLanes<T>) {
    for (Size e = 0; e < kCountBatch;) {
      const Id id = ids[e];
      Vector<T> even = load(sums + id * width + at);
      Vector<T> odd{};
      for (; e + 1 < kCountBatch && ids[e] == id && ids[e + 1] == id; e += 2) {
        even += ratios[e] * load(products + e * width + at);
        odd += ratios[e + 1] * load(products + (e + 1) * width + at);
      }
      if (e < kCountBatch && ids[e] == id) {
        even += ratios[e] * load(products + e * width + at);
        ++e;
      }
      store(sums + id * width + at, even + odd);
    }
  }
}

template <class T, int Vectors>
void sum_responsibilities_of_width(const Responsibilities<T>& task, RateSums& totals) {
  constexpr int kModes = 4;  // whose pointers stay in registers
  const Size width = known_width<T, Vectors>(task.width);
  alignas(kCacheLine) T ratios[kCountBatch];
  for (Size first = 0; first < task.count; first += kCountBatch) {
    const Size count = smaller(kCountBatch, task.count - first);
    for (Size mode = 0; mode < task.modes; ++mode) fetch_beyond(task.ids[mode] + first, count);
    if (task.values != nullptr) fetch_beyond(task.values + first, count);
    for_tiles<kModes>(task.modes, [&](Size mode, auto modes) {
      if (mode == 0) return multiply_rows<T, Vectors, modes.kValue, true>(task, 0, first, count);
      multiply_rows<T, 0, modes.kValue, false>(task, mode, first, count);
    });
    if (task.values == nullptr) {
      for (T& ratio : ratios) ratio = 1;
    } else {
      if (count == kCountBatch) {
        __builtin_memcpy(ratios, task.values + first, sizeof(ratios));
      } else {
        for (Size e = 0; e < kCountBatch; ++e) ratios[e] = e < count ? task.values[first + e] : 0;
        for (Size at = count * width; at < kCountBatch * width; ++at) task.products[at] = 0;
      }
      divide_by_rates<T, Vectors>(task, count, ratios, totals);
    }
    Size waiting[kModes];
    Size found = 0;
    for (Size mode = 0; mode < task.modes; ++mode) {
      const Id* ids = task.ids[mode] + first;
      if (task.sums[mode] != nullptr && first + kCountBatch < task.count && has_long_runs(ids)) {
        add_runs(task.products, ratios, ids, width, task.sums[mode]);
      } else if (task.sums[mode] != nullptr) {
        waiting[found++] = mode;
      }
      if (found == kModes || (found > 0 && mode == task.modes - 1)) {
        with_constant<kModes>(found, [&](auto modes) {
          add_responsibilities<T, Vectors, modes.kValue>(task, waiting, first, count, ratios);
        });
        found = 0;
      }
    }
  }
}

template <class T>
void sum_responsibilities(const Responsibilities<T>& task, RateSums& totals) {
  if (task.width == kLanes<T>) return sum_responsibilities_of_width<T, 1>(task, totals);
  if (task.width == 2 * kLanes<T>) return sum_responsibilities_of_width<T, 2>(task, totals);
  sum_responsibilities_of_width<T, 0>(task, totals);
}

template <class T>
void step_counts(const CountSteps<T>& given) {
  // One step goes on by no more than this ratio.
  constexpr T kMostGrowth = 4;
  const CountSteps<T> task = given;
  for (Size column = 0; column < task.width; column += kLanes<T>) {
    const Vector<T> scales = load(task.scales + column);
    const Vector<T> least = load(task.least + column);
    Vector<T> sums{};
    for (Size at = column; at < task.count * task.width; at += task.width) {
      const Vector<T> fitted = larger(load(task.counts + at) * scales, least);
      const Vector<T> last = larger(load(task.last + at), least);
      // For t >= 1, 1 + b (t - 1) is t^b at b = 0 and 1, and close to it between.
      const Vector<T> t = larger(fitted, last) / smaller(fitted, last);
      const Vector<T> growth = 1 + task.momentum * (smaller(t, Vector<T>{} + kMostGrowth) - 1);
      const Vector<T> ahead = fitted > last ? fitted * growth : larger(fitted / growth, least);
      store(task.fitted + at, fitted);
      store(task.ahead + at, ahead);
      sums += ahead;
    }
    for (Size lane = 0; lane < kLanes<T>; ++lane) task.ahead_sums[column + lane] += sums[lane];
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
