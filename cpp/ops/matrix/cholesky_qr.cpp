#include "ops/matrix/cholesky_qr.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "ops/common/cholesky.hpp"
#include "ops/matrix/tall.hpp"

namespace tensketch {

namespace {

constexpr int kMaxPasses = 6;  // the QR gives up after this many
// A pass that magnifies rounding errors less than this leaves an orthonormal basis.
constexpr double kHarmless = 4;

void subtract_multiple(double* __restrict row, double times, const double* __restrict other,
                       Range cols) {
  for (Size j = cols.begin; j < cols.end; ++j) row[j] -= times * other[j];
}

std::vector<double> invert_upper(Matrix<double> upper) {
  const Size size = upper.rows;
  std::vector<double> inverse(size * size);
  for (Size i = size - 1; i >= 0; --i) {
    double* row = inverse.data() + i * size;
    row[i] = 1;
    for (Size k = i + 1; k < size; ++k) {
      subtract_multiple(row, upper.row(i)[k], inverse.data() + k * size, {k, size});
    }
    for (Size j = i; j < size; ++j) row[j] /= upper.row(i)[i];
  }
  return inverse;
}

// product = upper * product, for two upper triangles.
void multiply_upper(Matrix<double> upper, Matrix<double> product) {
  const Size size = upper.rows;
  for (Size i = 0; i < size; ++i) {
    double* row = product.row(i);
    for (Size j = i; j < size; ++j) row[j] *= upper.row(i)[i];
    for (Size k = i + 1; k < size; ++k) {
      subtract_multiple(row, -upper.row(i)[k], product.row(k), {k, size});
    }
  }
}

}  // namespace

template <class T>
bool cholesky_qr(Matrix<const T> tall, bool shifted, Matrix<T> basis, Matrix<double> triangle,
                 Team& team) {
  const Size size = tall.cols;
  const double eps = std::numeric_limits<T>::epsilon();
  const double smallest = std::sqrt(static_cast<double>(std::numeric_limits<T>::min()));
  double shift = shifted ? 50 * eps * static_cast<double>(size) : 0;
  std::fill_n(triangle.data, triangle.size(), 0);
  for (Size i = 0; i < size; ++i) triangle.row(i)[i] = 1;
  std::vector<double> storage(size * size);
  const Matrix<double> gram{storage.data(), size, size};
  std::vector<double> squares(size);

  for (int pass = 0; pass < kMaxPasses; ++pass) {
    cross_product(spaced(tall), spaced(tall), gram, team);
    for (Size i = 0; i < size; ++i) {
      squares[i] = gram.row(i)[i];
      if (!(squares[i] > smallest)) return false;
      gram.row(i)[i] *= 1 + shift;
    }
    if (!cholesky(gram, {0, size}, [](double pivot, double) { return pivot; })) return false;
    for (Size i = 0; i < size; ++i)
      gram.row(i)[i] = 1 / gram.row(i)[i];  // R is now the upper triangle
    const std::vector<double> inverse = invert_upper(gram);
    // The mean eigenvalue of the inverse Gram matrix, were the columns of unit length.
    double magnification = 0;
    for (Size i = 0; i < size * size; ++i)
      magnification += squares[i / size] * inverse[i] * inverse[i];
    magnification /= static_cast<double>(size);
    if (!shifted && !(magnification * eps < 1e-3)) return false;

    const std::vector<T> rounded(inverse.begin(), inverse.end());
    tall_product(spaced(tall), Matrix<const T>{rounded.data(), size, size}, basis, team);
    multiply_upper(gram, triangle);
    tall.data = basis.data;
    if (magnification < kHarmless && shift == 0) return true;
    if (magnification * shift < 1e-4) shift = 0;
  }
  return false;
}

template bool cholesky_qr(Matrix<const float>, bool, Matrix<float>, Matrix<double>, Team&);
template bool cholesky_qr(Matrix<const double>, bool, Matrix<double>, Matrix<double>, Team&);

}  // namespace tensketch
