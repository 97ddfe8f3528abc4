// The arithmetic of signed buckets (see random/hash.hpp), in loops that the compiler vectorises.
#pragma once

#include <cstdint>

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"
#include "kernels/words.hpp"

namespace tensketch::TENSKETCH_LEVEL {

constexpr Id kBucketBits = 0x7FFFFFFF;

// Buckets are below 2^30, so a sum never carries into the sign, and signs add modulo 2.
TENSKETCH_INLINE Id add_cell(Id left, Id right, Id size) {
  const Id sum = left + right;
  return sum - (static_cast<int>(sum & kBucketBits) >= static_cast<int>(size) ? size : 0);
}

// The look-ups are scalar, which beats gathering them into vectors. Two modes share one store.
template <int Modes>
void look_up_cells(Size count, const Id* const* ids, const Id* const* tables, Id* __restrict out) {
  constexpr Size kStep = kCacheLine / sizeof(Id);
  const auto look_up = [first = ids[0], last = ids[Modes - 1], first_table = tables[0],
                        last_table = tables[Modes - 1], out](Size e) {
    Id cell = first_table[first[e]] + (Modes == 2 ? last_table[last[e]] : 0);
    __asm__("" : "+r"(cell));  // keeps the compiler from vectorising
    out[e] = cell;
  };
  Size e = 0;
  for (; e + kStep <= count; e += kStep) {
    for (int m = 0; m < Modes; ++m) fetch_ahead(ids[m] + e, tuning::kFetchBytes, kCacheLine);
    TENSKETCH_UNROLL
    for (Size i = 0; i < kStep; ++i) look_up(e + i);
  }
  for (; e < count; ++e) look_up(e);
}

inline void add_cells(Size count, Size modes, const Id* const* ids, const Id* const* tables,
                      Id size, Id* __restrict spare, Id* __restrict cells) {
  (modes == 2 ? look_up_cells<2> : look_up_cells<1>)(count, ids, tables, spare);
  for (Size e = 0; e < count; ++e) cells[e] = add_cell(cells[e], add_cell(spare[e], 0, size), size);
}

inline void shift_cells(Size count, const Id* __restrict table, Id shift, Id size,
                        Id* __restrict cells) {
  for (Size e = 0; e < count; ++e) cells[e] = add_cell(table[e], shift, size);
}

inline void cells_to_phases(Size count, const Id* __restrict cells, Id size, Id shift,
                            Id* __restrict phases) {
  const double unit = 0x1p31 / size;
  for (Size i = 0; i < count; ++i) {
    const auto fraction = static_cast<int>(static_cast<int>(cells[i] & kBucketBits) * unit);
    phases[i] = 2 * (static_cast<Id>(fraction) + shift) + (cells[i] >> 31);
  }
}

// One pass, so that reading the entries overlaps with the look-ups and the sums. The look-ups run
// ahead: a store whose address is still unknown holds up the loads after it.
template <int Modes, class T>
void add_phases_to_buckets(const BucketSums<T>& task) {
  constexpr Size kStep = kCacheLine / sizeof(Id);
  constexpr Size kLead = tuning::kLookupLead;
  static_assert(kLead % kStep == 0 && (kLead & (kLead - 1)) == 0);
  const Id* ids[Modes];
  const Id* phases[Modes];
  for (int m = 0; m < Modes; ++m) {
    ids[m] = task.ids[m];
    phases[m] = task.phases[m];
  }
  const T* values = task.values;
  double* sums = task.sums;
  const auto size = static_cast<std::uint64_t>(task.size);
  const double signed_scales[2] = {task.scale, -task.scale};
  const auto phase_of = [&](Size e, Id phase) {
    TENSKETCH_UNROLL
    for (int m = 1; m < Modes; ++m) phase += phases[m][ids[m][e]];
    __asm__("" : "+r"(phase));  // keeps the compiler from vectorising
    return phase;
  };
  const auto add = [&](Size e, Id phase) {
    sums[(phase * size) >> 32] += signed_scales[phase & 1] * values[e];
  };
  const Size count = task.count;
  const bool is_sorted = task.is_sorted;
  Id waiting[kLead];
  Size e = 0;
  for (; e < kLead && e < count; ++e) waiting[e] = phase_of(e, phases[0][ids[0][e]]);
  for (; e + kStep <= count; e += kStep) {
    TENSKETCH_UNROLL
    for (int m = 0; m < Modes; ++m) fetch_ahead(ids[m] + e, tuning::kEntryFetchBytes, kCacheLine);
    fetch_ahead(values + e, 2 * tuning::kEntryFetchBytes, kStep * sizeof(T));
    Id* const turn = waiting + (e & (kLead - 1));
    const auto advance = [&](Size i, Id first) {
      const Id earlier = turn[i];
      turn[i] = phase_of(e + i, first);
      add(e + i - kLead, earlier);
    };
    if (is_sorted && ids[0][e] == ids[0][e + kStep - 1]) {
      const Id first = phases[0][ids[0][e]];
      TENSKETCH_UNROLL
      for (Size i = 0; i < kStep; ++i) advance(i, first);
    } else {
      for (Size i = 0; i < kStep; ++i) advance(i, phases[0][ids[0][e + i]]);
    }
  }
  for (Size late = e > kLead ? e - kLead : 0; late < e; ++late) add(late, waiting[late % kLead]);
  for (; e < count; ++e) add(e, phase_of(e, phases[0][ids[0][e]]));
}

template <class T>
void add_to_buckets(const BucketSums<T>& task) {
  with_constant<kMostPhaseModes>(task.modes,
                                 [&](auto modes) { add_phases_to_buckets<modes.kValue>(task); });
}

// The most vectors of a row that stay in registers.
constexpr int kRowVectors = 8;

// Calls tile(i, column, vectors) for whole vectors of each row, and one(i, column) for the rest.
template <class Sum, class Tile, class One>
TENSKETCH_INLINE void for_row_tiles(Size count, Size width, const Tile& tile, const One& one) {
  for_tiles<kRowVectors>(width / kLanes<Sum>, [&](Size first, auto vectors) {
    for (Size i = 0; i < count; ++i) tile(i, first * kLanes<Sum>, vectors);
  });
  const Size rest = width - width % kLanes<Sum>;
  for (Size i = 0; i < count && rest < width; ++i) {
    for (Size column = rest; column < width; ++column) one(i, column);
  }
}

template <class T>
void scatter_signed_rows(const SignedRows<T, double>& given) {
  const SignedRows<T, double> task = given;
  const double weights[2] = {task.weight, -task.weight};
  const auto tile = [&](Size i, Size column, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    const T* from = task.from + i * task.width + column;
    fetch_ahead(from, tuning::kFetchBytes, kVectors * kLanes<double> * sizeof(T));
    Vector<double> row[kVectors];
    TENSKETCH_UNROLL
    for (int v = 0; v < kVectors; ++v) row[v] = load_as<double>(from + v * kLanes<double>);
    for (Size k = 0; k < task.depth; ++k) {
      const Id cell = task.cells[i * task.depth + k];
      const double weight = weights[cell >> 31];
      double* to = task.to + (cell & kBucketBits) * task.width + column;
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v, to += kLanes<double>)
        store(to, load(to) + weight * row[v]);
    }
  };
  for_row_tiles<double>(task.count, task.width, tile, [&](Size i, Size column) {
    const double value = task.from[i * task.width + column];
    for (Size k = 0; k < task.depth; ++k) {
      const Id cell = task.cells[i * task.depth + k];
      task.to[(cell & kBucketBits) * task.width + column] += weights[cell >> 31] * value;
    }
  });
}

template <class T>
void gather_signed_rows(const SignedRows<T, T>& given) {
  const SignedRows<T, T> task = given;
  const T weights[2] = {task.weight, -task.weight};
  const auto tile = [&](Size i, Size column, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    Vector<T> sum[kVectors] = {};
    for (Size k = 0; k < task.depth; ++k) {
      const Id cell = task.cells[i * task.depth + k];
      const T* from = task.from + (cell & kBucketBits) * task.width + column;
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) sum[v] += weights[cell >> 31] * load(from + v * kLanes<T>);
    }
    TENSKETCH_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      store(task.to + i * task.width + column + v * kLanes<T>, sum[v]);
    }
  };
  for_row_tiles<T>(task.count, task.width, tile, [&](Size i, Size column) {
    T sum = 0;
    for (Size k = 0; k < task.depth; ++k) {
      const Id cell = task.cells[i * task.depth + k];
      sum += weights[cell >> 31] * task.from[(cell & kBucketBits) * task.width + column];
    }
    task.to[i * task.width + column] = sum;
  });
}

// Horner's rule modulo 2^61 - 1 in 32-bit products, which every CPU level has for vectors.
inline bool hash_small_indices(const std::uint64_t* cubic, Size buckets, Size count,
                               const std::int64_t* __restrict indices, Id* __restrict out) {
  constexpr std::uint64_t kPrime = (std::uint64_t{1} << 61) - 1;
  constexpr Size kWidth = kLanes<std::uint64_t>;
  if (count < kWidth) return false;
  const std::uint64_t coefficients[4] = {cubic[0], cubic[1], cubic[2], cubic[3]};
  const Words size = Words{} + static_cast<std::uint64_t>(buckets);
  Words seen{};
  for (Size done = 0; done < count; done += kWidth) {
    const Size at = done + kWidth < count ? done : count - kWidth;
    const auto point = reinterpret_cast<Words>(load(indices + at));
    seen |= point;
    Words value = Words{} + coefficients[0];
    TENSKETCH_UNROLL
    for (int power = 1; power < 4; ++power) {  // the value stays below 2^63
      const Words low = times_low(value, point);
      const Words high = times_low(value >> 32, point);
      value = (low & kPrime) + (low >> 61) + ((high << 32) & kPrime) + (high >> 29) +
              coefficients[power];
    }
    value = (value & kPrime) + (value >> 61);
    value = (value + ((value + 1) >> 61)) & kPrime;
    const Words bucket = (times_low(value >> 33, size) + (times_low(value >> 1, size) >> 32)) >> 28;
    const auto cells = __builtin_convertvector(bucket | (value << 31), VectorOf<Id, kWidth>::Type);
    __builtin_memcpy(out + at, &cells, sizeof(cells));
  }
  return sum_of_lanes<std::uint64_t>(seen >> 32) == 0;
}

template <class T>
void apply_signs(Size count, Id* __restrict cells, T* __restrict values) {
  for (Size e = 0; e < count; ++e) {
    values[e] *= static_cast<T>((static_cast<int>(cells[e]) >> 31) | 1);
    cells[e] &= kBucketBits;
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
