// Matrices that fit in the cache and belong to one thread, for fits that run whole in the core.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace tensketch {

// Row-major, with no gaps. The kernels may read and write one vector past its end.
class SmallMatrix {
 public:
  SmallMatrix() = default;
  SmallMatrix(Size rows, Size cols, double value = 0) { assign(rows, cols, value); }
  explicit SmallMatrix(Matrix<const double> from);

  // These keep the storage, so a matrix that is used again allocates nothing.
  void resize(Size rows, Size cols);
  void assign(Size rows, Size cols, double value);

  [[nodiscard]] Size rows() const { return rows_; }
  [[nodiscard]] Size cols() const { return cols_; }
  [[nodiscard]] Size size() const { return rows_ * cols_; }
  [[nodiscard]] double* data() { return numbers_.data(); }
  [[nodiscard]] const double* data() const { return numbers_.data(); }
  [[nodiscard]] double* operator[](Size row) { return data() + row * cols_; }
  [[nodiscard]] const double* operator[](Size row) const { return data() + row * cols_; }

 private:
  Size rows_ = 0;
  Size cols_ = 0;
  std::vector<double> numbers_;
};

// out = left * right. No result may be one of the operands.
void multiply(const SmallMatrix& left, const SmallMatrix& right, SmallMatrix& out);

// out = left' * right.
void cross(const SmallMatrix& left, const SmallMatrix& right, SmallMatrix& out);

void transpose(const SmallMatrix& matrix, SmallMatrix& out);

double sum_of_squares(const SmallMatrix& matrix);

// The inverse of a positive semidefinite matrix, whose diagonal is first raised by a tiny fraction.
// A row of zeros stays so.
void invert_damped(const SmallMatrix& matrix, SmallMatrix& out);

}  // namespace tensketch
