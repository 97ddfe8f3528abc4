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

template <class T>
struct VectorOf;
template <>
struct VectorOf<float> {
  using Type [[gnu::vector_size(kVectorBytes)]] = float;
};
template <>
struct VectorOf<double> {
  using Type [[gnu::vector_size(kVectorBytes)]] = double;
};

template <class T>
using Vector = typename VectorOf<T>::Type;

template <class T>
TENSKETCH_INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  __builtin_memcpy(&vector, from, kVectorBytes);
  return vector;
}

template <class T>
TENSKETCH_INLINE void store(T* to, Vector<T> vector) {
  __builtin_memcpy(to, &vector, kVectorBytes);
}

constexpr Size kCacheLine = 64;

// Asks for lines in the second-level cache, which can await three times as many as the first.
// The address is a number because it may lie outside the array.
TENSKETCH_INLINE void fetch_ahead(const void* start, Size offset, Size bytes) {
  const auto first = reinterpret_cast<std::uintptr_t>(start) + static_cast<std::uintptr_t>(offset);
  for (Size at = 0; at < bytes; at += kCacheLine) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    __builtin_prefetch(reinterpret_cast<const void*>(first + static_cast<std::uintptr_t>(at)), 0,
                       2);
  }
}

template <int N>
struct Constant {
  static constexpr int kValue = N;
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

// Covers [0, total) with the fewest tiles of at most Max, of even sizes: body(start,
// Constant<size>).
template <int Max, class Body>
TENSKETCH_INLINE void for_tiles(Size total, const Body& body) {
  Size start = 0;
  for (Size tiles = (total + Max - 1) / Max; tiles > 0; --tiles) {
    const Size left = total - start;
    const Size size = left >= tiles * Max ? Max : (left + tiles - 1) / tiles;
    with_constant<Max>(size, [&](auto constant) { body(start, constant); });
    start += size;
  }
}

template <class T>
TENSKETCH_INLINE Size vectors_in(Size width) {
  return (width + kLanes<T> - 1) / kLanes<T>;
}

}  // namespace tensketch::TENSKETCH_LEVEL
