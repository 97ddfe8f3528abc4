// Products of negligible factor entries underflow in float32, and many CPUs take a hundred cycles
// for each. The data is scaled to about 1, so they can be flushed to zero.
#pragma once

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace tensketch {

#ifdef __SSE__
class FlushUnderflow {
 public:
  FlushUnderflow() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushUnderflow() { _mm_setcsr(saved_); }
  FlushUnderflow(const FlushUnderflow&) = delete;
  FlushUnderflow& operator=(const FlushUnderflow&) = delete;

 private:
  unsigned saved_;
};
#else
class [[maybe_unused]] FlushUnderflow {};
#endif

}  // namespace tensketch
