// Vectors of 64-bit integers.
#pragma once

#include <cstdint>

#include "kernels/simd.hpp"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace tensketch::TENSKETCH_LEVEL {

using Words = Vector<std::uint64_t>;

// The whole products of the words' low halves. Compilers miss that x86 has one instruction for it.
TENSKETCH_INLINE Words times_low(Words left, Words right) {
  // NOLINTBEGIN(portability-simd-intrinsics)
#if TENSKETCH_VECTOR_BYTES == 64 && defined(__AVX512F__)
  return reinterpret_cast<Words>(_mm512_maskz_mul_epu32(0xFF, reinterpret_cast<__m512i>(left),
                                                        reinterpret_cast<__m512i>(right)));
#elif TENSKETCH_VECTOR_BYTES == 32 && defined(__AVX2__)
  return reinterpret_cast<Words>(
      _mm256_mul_epu32(reinterpret_cast<__m256i>(left), reinterpret_cast<__m256i>(right)));
#elif TENSKETCH_VECTOR_BYTES == 16 && defined(__SSE2__)
  return reinterpret_cast<Words>(
      _mm_mul_epu32(reinterpret_cast<__m128i>(left), reinterpret_cast<__m128i>(right)));
#else
  return (left & 0xFFFFFFFF) * (right & 0xFFFFFFFF);
#endif
  // NOLINTEND(portability-simd-intrinsics)
}

}  // namespace tensketch::TENSKETCH_LEVEL
