#include "base/blas.hpp"

#include <algorithm>
#include <limits>
#include <type_traits>

#include "base/errors.hpp"

namespace tensketch {

namespace {

BlasTable& table() {
  static BlasTable routines;
  return routines;
}

int blas_size(Size size) {
  require(size <= std::numeric_limits<int>::max(), "a block is too large for 32-bit BLAS");
  return static_cast<int>(size);
}

}  // namespace

void set_blas(const BlasTable& routines) {
  table() = routines;
}

template <class T>
void gemm(ProductShape shape, Operand<T> left, Operand<T> right, T* out, Size out_stride,
          bool accumulate) {
  using Routine = void (*)(const char*, const char*, const int*, const int*, const int*, const T*,
                           const T*, const int*, const T*, const int*, const T*, T*, const int*);
  const auto routine =
      reinterpret_cast<Routine>(std::is_same_v<T, float> ? table().sgemm : table().dgemm);
  require(routine != nullptr, "BLAS is not loaded");
  // Column-major BLAS sees every matrix transposed, so the operands swap.
  const int m = blas_size(shape.cols);
  const int n = blas_size(shape.rows);
  const int k = blas_size(shape.depth);
  const int lda = blas_size(std::max<Size>(right.stride, 1));
  const int ldb = blas_size(std::max<Size>(left.stride, 1));
  const int ldc = blas_size(std::max<Size>(out_stride, 1));
  const T one = 1;
  const T keep = accumulate ? 1 : 0;
  routine(right.transposed ? "T" : "N", left.transposed ? "T" : "N", &m, &n, &k, &one, right.data,
          &lda, left.data, &ldb, &keep, out, &ldc);
}

template <class T>
void syrk(Size size, Size depth, Operand<T> rows, T* out, bool accumulate) {
  using Routine = void (*)(const char*, const char*, const int*, const int*, const T*, const T*,
                           const int*, const T*, T*, const int*);
  const auto routine =
      reinterpret_cast<Routine>(std::is_same_v<T, float> ? table().ssyrk : table().dsyrk);
  require(routine != nullptr, "BLAS is not loaded");
  const int n = blas_size(size);
  const int k = blas_size(depth);
  const int lda = blas_size(rows.stride);
  const T one = 1;
  const T keep = accumulate ? 1 : 0;
  routine("U", rows.transposed ? "N" : "T", &n, &k, &one, rows.data, &lda, &keep, out, &n);
}

template void syrk(Size, Size, Operand<float>, float*, bool);
template void syrk(Size, Size, Operand<double>, double*, bool);
template void gemm(ProductShape, Operand<float>, Operand<float>, float*, Size, bool);
template void gemm(ProductShape, Operand<double>, Operand<double>, double*, Size, bool);

}  // namespace tensketch
