// Vectors of the width that this CPU level was built for.
//
// Kernel code calls no function of the standard library, and from another folder only one that is
// always inlined: the linker keeps one copy of each inline function, and it might be the one with
// this level's instructions.
#pragma once

#include <cstdint>

#include "base/views.hpp"

#define TENSKETCH_INLINE [[gnu::always_inline]] inline
#define TENSKETCH_UNROLL _Pragma("GCC unroll 16")

namespace tensketch::TENSKETCH_LEVEL {

constexpr Size kVectorBytes = TENSKETCH_VECTOR_BYTES;

template <class T>
constexpr Size kLanes = kVectorBytes / static_cast<Size>(sizeof(T));

template <class T, Size Lanes>
struct VectorOf {
  using Type [[gnu::vector_size(Lanes * sizeof(T))]] = T;
};

template <class T>
using Vector = typename VectorOf<T, kLanes<T>>::Type;

template <class T>
TENSKETCH_INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  __builtin_memcpy(&vector, from, kVectorBytes);
  return vector;
}

// One vector of T, from numbers that may be wider.
template <class T, class Stored>
TENSKETCH_INLINE Vector<T> load_as(const Stored* from) {
  typename VectorOf<Stored, kLanes<T>>::Type stored;
  __builtin_memcpy(&stored, from, sizeof(stored));
  return __builtin_convertvector(stored, Vector<T>);
}

template <class T>
TENSKETCH_INLINE void store(T* to, Vector<T> vector) {
  __builtin_memcpy(to, &vector, kVectorBytes);
}

template <class T, Size Lanes = kLanes<T>>
TENSKETCH_INLINE T sum_of_lanes(const typename VectorOf<T, Lanes>::Type& vector) {
  if constexpr (Lanes == 2) {
    return vector[0] + vector[1];
  } else {
    typename VectorOf<T, Lanes / 2>::Type halves[2];
    __builtin_memcpy(halves, &vector, sizeof(halves));
    return sum_of_lanes<T, Lanes / 2>(halves[0] + halves[1]);
  }
}

constexpr Size kCacheLine = 64;

// An address for fetching only. It is found as a number because it may lie outside the array.
TENSKETCH_INLINE const void* shifted(const void* start, Size bytes) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(start) +
                                       static_cast<std::uintptr_t>(bytes));
}

// Asks for lines in the second-level cache, which can await three times as many as the first.
TENSKETCH_INLINE void fetch_ahead(const void* start, Size offset, Size bytes) {
  for (Size at = 0; at < bytes; at += kCacheLine) {
    __builtin_prefetch(shifted(start, offset + at), 0, 2);
  }
}

template <int N>
struct Constant {
  static constexpr int kValue = N;
  TENSKETCH_INLINE constexpr operator Size() const { return N; }  // NOLINT(*-explicit-*)
};

// Calls body(Constant<count>) for a count from 1 to Max that is known only at run time.
template <int Max, class Body>
TENSKETCH_INLINE void with_constant(Size count, const Body& body) {
  if constexpr (Max == 1) {
    body(Constant<1>{});
  } else if (count == Max) {
    body(Constant<Max>{});
  } else {
    with_constant<Max - 1>(count, body);
  }
}

TENSKETCH_INLINE Size tiles_in(Size total, Size tile) {
  return (total + tile - 1) / tile;
}

// Covers [0, total) with the fewest tiles of at most Max, of even sizes: body(start,
// Constant<size>).
template <int Max, class Body>
TENSKETCH_INLINE void for_tiles(Size total, const Body& body) {
  Size start = 0;
  for (Size tiles = tiles_in(total, Max); tiles > 0; --tiles) {
    const Size left = total - start;
    const Size size = left >= tiles * Max ? Max : tiles_in(left, tiles);
    with_constant<Max>(size, [&](auto constant) { body(start, constant); });
    start += size;
  }
}

template <class T>
TENSKETCH_INLINE Size vectors_in(Size width) {
  return tiles_in(width, kLanes<T>);
}

}  // namespace tensketch::TENSKETCH_LEVEL
