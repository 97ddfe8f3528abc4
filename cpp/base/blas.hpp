// The BLAS routines that the core uses. They are handed in at run time, so none is linked.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace tensketch {

// Fortran-style routines, with sizes of 32 or 64 bits.
struct BlasTable {
  void* sgemm = nullptr;
  void* dgemm = nullptr;
  void* ssyrk = nullptr;
  void* dsyrk = nullptr;
  // Where the libraries have a limit on threads for each calling thread, what sets it.
  std::vector<void (*)(int)> limiters;
};

void set_blas(const BlasTable& table);

// A matrix of which either the rows or the columns are contiguous.
template <class T>
struct Operand {
  const T* data;
  Size stride;
  bool transposed = false;  // the entry (i, j) is data[j * stride + i]
};

struct ProductShape {
  Size rows;
  Size cols;
  Size depth;
};

// out = left * right, or out += left * right. `out` is row-major.
template <class T>
void gemm(ProductShape shape, Operand<T> left, Operand<T> right, T* out, Size out_stride,
          bool accumulate = false);

// The lower triangle of rows * rows', for a size x depth operand. `out` is size x size.
template <class T>
void syrk(Size size, Size depth, Operand<T> rows, T* out, bool accumulate = false);

}  // namespace tensketch
