#include "ops/small/small_algebra.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "base/errors.hpp"
#include "ops/common/cholesky.hpp"

namespace tensketch {

namespace {

constexpr int kPowerSteps = 3;          // that estimate an extreme eigenvalue
constexpr double kLeastLifted = 1e-3;   // one round lifts no smaller singular value to 1
constexpr int kMostRounds = 8;          // after which a slice counts as singular
constexpr double kOrthonormal = 1e-13;  // the distance of a Gram matrix from I, for each column
constexpr Size kSliceGrain = 1 << 17;   // multiply-adds that are worth a thread

// From below, by power steps from the longest row.
double largest_eigenvalue(const SmallMatrix& matrix) {
  thread_local SmallMatrix vector, product;
  const Size side = matrix.rows();
  double most = 0;
  for (Size i = 0; i < side; ++i) {
    const double squares = std::transform_reduce(matrix[i], matrix[i] + side, matrix[i], 0.0);
    if (squares <= most) continue;
    most = squares;
    vector.resize(1, side);
    std::copy_n(matrix[i], side, vector.data());
  }
  for (int step = 0; step < kPowerSteps && most > 0; ++step) {
    const double inverse = 1 / std::sqrt(most);
    for (Size i = 0; i < side; ++i) vector[0][i] *= inverse;
    multiply(vector, matrix, product);
    std::swap(vector, product);
    most = sum_of_squares(vector);
  }
  return std::sqrt(most);
}

// L^-1 for matrix = L L', or false if there is no such L. The matrix is overwritten.
bool inverse_root(SmallMatrix& matrix, SmallMatrix& root) {
  const Size side = matrix.rows();
  const auto as_it_is = [](double pivot, double) { return pivot; };
  if (!cholesky({matrix.data(), side, side}, {0, side}, as_it_is)) return false;
  root.assign(side, side, 0);
  for (Size i = 0; i < side; ++i) {
    double* __restrict row = root[i];
    row[i] = 1;
    for (Size k = 0; k < i; ++k) {
      const double* __restrict known = root[k];
      const double share = matrix[i][k];
      for (Size c = 0; c <= k; ++c) row[c] -= share * known[c];
    }
    for (Size c = 0; c <= i; ++c) row[c] *= matrix[i][i];
  }
  return true;
}

void scale(SmallMatrix& matrix, double factor) {
  for (Size i = 0; i < matrix.size(); ++i) matrix.data()[i] *= factor;
}

double distance_from_identity(const SmallMatrix& gram) {
  double squares = 0;
  for (Size i = 0; i < gram.rows(); ++i) {
    for (Size j = 0; j < gram.cols(); ++j) {
      const double gap = gram[i][j] - static_cast<double>(i == j);
      squares += gap * gap;
    }
  }
  return std::sqrt(squares);
}

// Newton-Schulz steps, scaled as by Chen and Chow. A round makes its steps on the Gram matrix, and
// multiplies the slice once.
bool make_polar(SmallMatrix& slice) {
  thread_local SmallMatrix gram, step, total, product;
  const Size rank = slice.cols();
  double largest = std::numeric_limits<double>::min();
  for (Size i = 0; i < slice.size(); ++i) largest = std::max(largest, std::abs(slice.data()[i]));
  scale(slice, 1 / largest);
  for (int round = 0; round < kMostRounds; ++round) {
    cross(slice, slice, gram);
    const double distance = distance_from_identity(gram);
    if (distance < kOrthonormal * static_cast<double>(rank)) return true;
    const double top = std::min(1 + distance, std::sqrt(sum_of_squares(gram)));
    if (!(top > 0)) return false;
    scale(gram, 1 / top);
    // A bound on the least singular value, where the largest is at most 1.
    double least = std::sqrt(std::max(1 - distance, 0.0) / top);
    if (product = gram; least < 0.5 && inverse_root(product, step)) {
      least = std::max(least, 1 / std::sqrt(sum_of_squares(step)));
    }
    least = std::max(least, kLeastLifted);
    total.assign(rank, rank, 0);
    for (Size r = 0; r < rank; ++r) total[r][r] = 1 / std::sqrt(top);
    while (least < 1 - 1e-14) {
      const double stretch = std::sqrt(3 / (1 + least + least * least));
      step = gram;
      scale(step, -stretch * stretch * stretch / 2);
      for (Size r = 0; r < rank; ++r) step[r][r] += 1.5 * stretch;
      multiply(total, step, product);
      std::swap(total, product);
      multiply(gram, step, product);
      multiply(step, product, gram);
      least *= stretch * (3 - stretch * stretch * least * least) / 2;
    }
    multiply(slice, total, product);
    std::swap(slice, product);
  }
  return false;
}

// Calls change(number, slice) on a copy of each slice, and writes that to `out`.
template <class Change>
void change_slices(Matrix<const double> tall, std::span<const std::int64_t> ends,
                   Matrix<double> out, Team& team, const Change& change) {
  require(!ends.empty() && ends.front() >= 0 && ends.back() == tall.rows &&
              std::is_sorted(ends.begin(), ends.end()),
          "the slices do not match the rows");
  const Size each = (tall.rows / length(ends) + 8 * tall.cols) * tall.cols * tall.cols + 1;
  team.share_blocks(length(ends), ceil_div(kSliceGrain, each), [&](Range some) {
    SmallMatrix slice;
    for (Size k = some.begin; k < some.end; ++k) {
      const Size first = k > 0 ? ends[k - 1] : 0;
      slice.resize(ends[k] - first, tall.cols);
      std::copy_n(tall.row(first), slice.size(), slice.data());
      change(k, slice);
      std::copy_n(slice.data(), slice.size(), out.row(first));
    }
  });
}

}  // namespace

double invert_definite(Matrix<const double> matrix, SmallMatrix& out) {
  thread_local SmallMatrix unit, root;
  const Size side = matrix.rows;
  require(side == matrix.cols, "expected a square matrix");
  std::vector<double> scales(side);
  for (Size i = 0; i < side; ++i) {
    scales[i] = matrix.row(i)[i] == 0 ? 0 : 1 / std::sqrt(matrix.row(i)[i]);
  }
  unit.resize(side, side);
  for (Size i = 0; i < side; ++i) {
    for (Size j = 0; j < side; ++j) unit[i][j] = matrix.row(i)[j] * scales[i] * scales[j];
    if (scales[i] == 0) unit[i][i] = 1;
  }
  const double top = largest_eigenvalue(unit);
  out.assign(side, side, 0);
  if (!inverse_root(unit, root)) return std::numeric_limits<double>::infinity();
  cross(root, root, out);
  const double condition = top * largest_eigenvalue(out);
  for (Size i = 0; i < side; ++i) {
    for (Size j = 0; j < side; ++j) out[i][j] *= scales[i] * scales[j];
  }
  return condition;
}

std::vector<Size> polar_slices(Matrix<const double> tall, std::span<const std::int64_t> ends,
                               Matrix<double> out, Team& team) {
  std::vector<char> is_done(ends.size());
  change_slices(tall, ends, out, team, [&](Size k, SmallMatrix& slice) {
    is_done[k] = static_cast<char>(slice.rows() >= slice.cols() && make_polar(slice));
  });
  std::vector<Size> singular;
  for (Size k = 0; k < length(ends); ++k) {
    if (is_done[k] == 0) singular.push_back(k);
  }
  return singular;
}

void multiply_slices(Matrix<const double> tall, std::span<const std::int64_t> ends,
                     Matrix<const double> squares, Matrix<double> out, Team& team) {
  const Size rank = tall.cols;
  require(squares.cols == rank && squares.rows == length(ends) * rank,
          "expected a square for each slice");
  change_slices(tall, ends, out, team, [&](Size k, SmallMatrix& slice) {
    thread_local SmallMatrix product;
    multiply(slice, SmallMatrix({squares.row(k * rank), rank, rank}), product);
    std::swap(slice, product);
  });
}

// Each mode is multiplied while it is the first, and then becomes the last.
std::vector<Size> multiply_modes(SmallMatrix& cells, std::vector<Size> shape,
                                 const ModeMatrices& matrices) {
  thread_local SmallMatrix product;
  require(matrices.size() == shape.size(), "expected a matrix or none for each mode");
  for (Size mode = 0; mode < length(shape); ++mode) {
    const Size side = shape[mode];
    const auto& matrix = matrices[mode];
    require(side > 0 && (!matrix || matrix->cols() == side), "a matrix does not match the array");
    cells.resize(side, cells.size() / side);
    if (matrix) {
      multiply(*matrix, cells, product);
    } else {
      std::swap(cells, product);
    }
    transpose(product, cells);
    shape[mode] = cells.cols();
  }
  return shape;
}

void nonnegative_core(const CoreQuadratic& quadratic, std::span<const double> core, Size rounds,
                      std::span<double> out, Team& team) {
  const auto& [shape, descent, divisors, axes, strength] = quadratic;
  const Size size = length(core);
  require(length(descent) == size && length(divisors) == size, "the arrays differ in size");
  ModeMatrices turned = axes;
  for (Size mode = 0; mode < length(axes); ++mode) {
    const auto& axis = axes[mode];
    if (!axis) continue;
    require(axis->rows() == axis->cols(), "expected a square matrix");
    transpose(*axis, turned[mode].emplace());
  }
  std::vector<double> multipliers(size);
  for (Size i = 0; i < size; ++i) {
    out[i] = core[i];
    multipliers[i] = core[i] > 0 ? 0 : std::min(descent[i], 0.0) / strength;
  }
  SmallMatrix step(1, size);
  for (Size round = 0; round < rounds; ++round) {
    for (Size i = 0; i < size; ++i) {
      step.data()[i] = descent[i] + strength * (out[i] - multipliers[i] - core[i]);
    }
    multiply_modes(step, shape, turned);
    for (Size i = 0; i < size; ++i) step.data()[i] /= divisors[i];
    multiply_modes(step, shape, axes);
    for (Size i = 0; i < size; ++i) {
      const double wanted = core[i] + step.data()[i] + multipliers[i];
      out[i] = std::max(wanted, 0.0);
      multipliers[i] = wanted - out[i];
    }
    team.checkpoint();
  }
}

}  // namespace tensketch
