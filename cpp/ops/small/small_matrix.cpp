#include "ops/small/small_matrix.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "ops/common/cholesky.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

constexpr Size kOverhang = 8;       // the widest vector
constexpr Size kBlockRows = 64;     // rows that are multiplied in one call of the kernel
constexpr double kDamping = 1e-12;  // the fraction by which a diagonal is raised before inversion

}  // namespace

SmallMatrix::SmallMatrix(Matrix<const double> from) {
  resize(from.rows, from.cols);
  std::copy_n(from.data, size(), data());
}

void SmallMatrix::resize(Size rows, Size cols) {
  rows_ = rows;
  cols_ = cols;
  if (length(numbers_) < size() + kOverhang) numbers_.resize(size() + kOverhang);
}

void SmallMatrix::assign(Size rows, Size cols, double value) {
  resize(rows, cols);
  std::fill_n(data(), size(), value);
}

void multiply(const SmallMatrix& left, const SmallMatrix& right, SmallMatrix& out) {
  static constexpr std::array<Id, kBlockRows> kOneParent{};
  const Size cols = right.cols();
  const Size width = padded<double>(cols);
  out.resize(left.rows(), width);
  for (Size first = 0; first < left.rows(); first += kBlockRows) {
    kernels<double>().row_products({.count = std::min(kBlockRows, left.rows() - first),
                                    .rows = left[first],
                                    .row_stride = left.cols(),
                                    .row_ids = nullptr,
                                    .matrices = right.data(),
                                    .matrix_stride = 0,
                                    .parents = kOneParent.data(),
                                    .depth = left.cols(),
                                    .width = cols,
                                    .out = out[first],
                                    .out_stride = width,
                                    .out_ids = nullptr});
  }
  if (width > cols) kernels<double>().squeeze(1, left.rows(), cols, out.data(), 0);
  out.resize(left.rows(), cols);
}

void cross(const SmallMatrix& left, const SmallMatrix& right, SmallMatrix& out) {
  thread_local SmallMatrix turned;
  transpose(left, turned);
  multiply(turned, right, out);
}

void transpose(const SmallMatrix& matrix, SmallMatrix& out) {
  out.resize(matrix.cols(), matrix.rows());
  const Size rows = matrix.rows(), cols = matrix.cols();
  const double* __restrict from = matrix.data();
  double* __restrict to = out.data();
  Size i = 0;
  for (; i + 4 <= rows; i += 4) {  // four rows at once make whole vectors to store
    for (Size j = 0; j < cols; ++j) {
      for (Size k = i; k < i + 4; ++k) to[j * rows + k] = from[k * cols + j];
    }
  }
  for (; i < rows; ++i) {
    for (Size j = 0; j < cols; ++j) to[j * rows + i] = from[i * cols + j];
  }
}

double sum_of_squares(const SmallMatrix& matrix) {
  return std::inner_product(matrix.data(), matrix.data() + matrix.size(), matrix.data(), 0.0);
}

void invert_damped(const SmallMatrix& matrix, SmallMatrix& out) {
  thread_local SmallMatrix storage;
  storage = matrix;
  const Size side = matrix.rows();
  const Matrix<double> factor{storage.data(), side, side};
  cholesky(factor, {0, side}, [](double pivot, double diagonal) {
    return std::max(pivot, 0.0) + kDamping * diagonal;
  });
  out.assign(side, side, 0);
  for (Size k = 0; k < side; ++k) out[k][k] = 1;
  cholesky_solve(factor, {out.data(), side, side});
}

}  // namespace tensketch
