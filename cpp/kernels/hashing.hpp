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

inline void add_cells(Size count, const Id* __restrict ids, const Id* __restrict table, Id size,
                      Id* __restrict cells) {
  constexpr Size kStep = kCacheLine / sizeof(Id);
  Size e = 0;
  for (; e + kStep <= count; e += kStep) {
    fetch_ahead(ids + e, tuning::kFetchBytes, kCacheLine);
    for (Size i = e; i < e + kStep; ++i) cells[i] = add_cell(cells[i], table[ids[i]], size);
  }
  for (; e < count; ++e) cells[e] = add_cell(cells[e], table[ids[e]], size);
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
