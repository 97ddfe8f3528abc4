// The arithmetic of signed buckets (see random/hash.hpp), in loops that the compiler vectorises.
#pragma once

#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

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

template <class T>
void add_to_buckets(Size count, const Id* cells, const T* values, double scale, double* sums) {
  constexpr Size kStep = kCacheLine / sizeof(T);
  const double signed_scales[2] = {scale, -scale};
  const auto add = [&](Size e) {
    sums[cells[e] & kBucketBits] += signed_scales[cells[e] >> 31] * values[e];
  };
  Size e = 0;
  for (; e + kStep <= count; e += kStep) {
    fetch_ahead(values + e, 2 * tuning::kFetchBytes, kCacheLine);
    TENSKETCH_UNROLL
    for (Size i = 0; i < kStep; ++i) add(e + i);
  }
  for (; e < count; ++e) add(e);
}

template <class T>
void apply_signs(Size count, Id* __restrict cells, T* __restrict values) {
  for (Size e = 0; e < count; ++e) {
    values[e] *= static_cast<T>((static_cast<int>(cells[e]) >> 31) | 1);
    cells[e] &= kBucketBits;
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
