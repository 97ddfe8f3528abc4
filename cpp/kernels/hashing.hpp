// The arithmetic of signed buckets (see random/hash.hpp), in loops that the compiler vectorises.
#pragma once

#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

constexpr Id kBucketBits = 0x7FFFFFFF;

// Buckets are below 2^30, so a sum never carries into the sign, and signs add modulo 2.
TENSKETCH_INLINE Id add_cell(Id left, Id right, Id size) {
  const Id sum = left + right;
  return sum - (static_cast<int>(sum & kBucketBits) >= static_cast<int>(size) ? size : 0);
}

inline void add_cells(Size count, const Id* __restrict ids, const Id* __restrict table, Id size,
                      Id* __restrict cells) {
  for (Size e = 0; e < count; ++e) cells[e] = add_cell(cells[e], table[ids[e]], size);
}

inline void shift_cells(Size count, const Id* __restrict table, Id shift, Id size,
                        Id* __restrict cells) {
  for (Size e = 0; e < count; ++e) cells[e] = add_cell(table[e], shift, size);
}

template <class T>
void apply_signs(Size count, Id* __restrict cells, T* __restrict values) {
  for (Size e = 0; e < count; ++e) {
    values[e] *= static_cast<T>((static_cast<int>(cells[e]) >> 31) | 1);
    cells[e] &= kBucketBits;
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
