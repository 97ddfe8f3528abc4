#include "base/blas.hpp"

#include <algorithm>
#include <cstdint>
#include <limits>
#include <type_traits>

#include "base/errors.hpp"
#include "base/team.hpp"

namespace tensketch {

namespace {

BlasTable& table() {
  static BlasTable routines;
  return routines;
}

// On a little-endian machine, a routine reads the same size from this as 32 bits or as 64.
struct alignas(std::int64_t) BlasSize {
  std::int32_t value;
  std::int32_t high = 0;
};

BlasSize blas_size(Size size) {
  require(size <= std::numeric_limits<std::int32_t>::max(), "a block is too large for 32-bit BLAS");
  return {static_cast<std::int32_t>(size)};
}

// The thread that made the call is held from Python, which cannot reach the team's others.
void hold_to_one_thread() {
  if (!is_helper_thread()) return;
  for (const auto limit : table().limiters) limit(1);
}

}  // namespace

void set_blas(const BlasTable& routines) {
  table() = routines;
}

template <class T>
void gemm(ProductShape shape, Operand<T> left, Operand<T> right, T* out, Size out_stride,
          bool accumulate) {
  using Routine = void (*)(const char*, const char*, const BlasSize*, const BlasSize*,
                           const BlasSize*, const T*, const T*, const BlasSize*, const T*,
                           const BlasSize*, const T*, T*, const BlasSize*);
  const auto routine =
      reinterpret_cast<Routine>(std::is_same_v<T, float> ? table().sgemm : table().dgemm);
  require(routine != nullptr, "BLAS is not loaded");
  hold_to_one_thread();
  // Column-major BLAS sees every matrix transposed, so the operands swap.
  const BlasSize m = blas_size(shape.cols);
  const BlasSize n = blas_size(shape.rows);
  const BlasSize k = blas_size(shape.depth);
  const BlasSize lda = blas_size(std::max<Size>(right.stride, 1));
  const BlasSize ldb = blas_size(std::max<Size>(left.stride, 1));
  const BlasSize ldc = blas_size(std::max<Size>(out_stride, 1));
  const T one = 1;
  const T keep = accumulate ? 1 : 0;
  routine(right.transposed ? "T" : "N", left.transposed ? "T" : "N", &m, &n, &k, &one, right.data,
          &lda, left.data, &ldb, &keep, out, &ldc);
}

template <class T>
void syrk(Size size, Size depth, Operand<T> rows, T* out, bool accumulate) {
  using Routine = void (*)(const char*, const char*, const BlasSize*, const BlasSize*, const T*,
                           const T*, const BlasSize*, const T*, T*, const BlasSize*);
  const auto routine =
      reinterpret_cast<Routine>(std::is_same_v<T, float> ? table().ssyrk : table().dsyrk);
  require(routine != nullptr, "BLAS is not loaded");
  hold_to_one_thread();
  const BlasSize n = blas_size(size);
  const BlasSize k = blas_size(depth);
  const BlasSize lda = blas_size(rows.stride);
  const T one = 1;
  const T keep = accumulate ? 1 : 0;
  routine("U", rows.transposed ? "N" : "T", &n, &k, &one, rows.data, &lda, &keep, out, &n);
}

template void syrk(Size, Size, Operand<float>, float*, bool);
template void syrk(Size, Size, Operand<double>, double*, bool);
template void gemm(ProductShape, Operand<float>, Operand<float>, float*, Size, bool);
template void gemm(ProductShape, Operand<double>, Operand<double>, double*, Size, bool);

}  // namespace tensketch
