#include "ops/small/small_als.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <utility>

#include "base/errors.hpp"
#include "kernels/dispatch.hpp"

namespace tensketch {

namespace {

constexpr Size kHalsRounds = 4;
// Under this fraction of the energy, a difference of energies has too few digits to show a gain.
constexpr double kDirectBelow = 1e-8;

Size cells_in(const std::vector<Size>& shape, Range modes) {
  return std::accumulate(shape.begin() + modes.begin, shape.begin() + modes.end, Size{1},
                         std::multiplies{});
}

// It is built in place from the back, where each row lands only on rows that have been used.
void khatri_rao(const SmallTerms& terms, Range modes, SmallMatrix& out) {
  const Size rank = terms.rank();
  out.assign(1, rank, 1);
  for (Size mode = modes.begin; mode < modes.end; ++mode) {
    const SmallMatrix& factor = terms.factors[mode];
    const Size done = out.rows();
    out.resize(done * factor.rows(), rank);
    for (Size k = done - 1; k >= 0; --k) {
      for (Size i = factor.rows() - 1; i >= 0; --i) {
        double* to = out[k * factor.rows() + i];
        for (Size r = 0; r < rank; ++r) to[r] = out[k][r] * factor[i][r];
      }
    }
  }
}

void scale_columns(SmallMatrix& matrix, const std::vector<double>& scales) {
  for (Size i = 0; i < matrix.rows(); ++i) {
    for (Size r = 0; r < matrix.cols(); ++r) matrix[i][r] *= scales[r];
  }
}

}  // namespace

SmallAls::SmallAls(const double* cells, std::vector<Size> shape, std::vector<bool> nonnegative)
    : shape_(std::move(shape)), nonnegative_(std::move(nonnegative)), grams_(shape_.size()) {
  const Size order = length(shape_);
  require(order >= 2 && length(nonnegative_) == order && cells_in(shape_, {0, order}) > 0,
          "expected two or more modes, with a flag for each");
  const auto sides = [&](Size cut) {
    return cells_in(shape_, {0, cut}) + cells_in(shape_, {cut, order});
  };
  for (Size cut = 2; cut < order; ++cut) {
    if (sides(cut) < sides(cut_)) cut_ = cut;
  }
  cells_ = SmallMatrix({cells, cells_in(shape_, {0, cut_}), cells_in(shape_, {cut_, order})});
  transpose(cells_, turned_);
  energy_ = sum_of_squares(cells_);
}

double SmallAls::tol_scale(const SmallTerms& terms) const {
  return std::max(std::min(terms.residual, energy_ - terms.residual), 0.0);
}

void SmallAls::sweep(SmallTerms& terms, double relaxation) {
  ++sweeps_made_;
  const Range left{0, cut_};
  const Range right{cut_, length(shape_)};
  measure(terms);
  for (const bool is_left : {true, false}) {
    const Range side = is_left ? left : right;
    khatri_rao(terms, is_left ? right : left, after_);
    multiply(is_left ? cells_ : turned_, after_, partial_);
    for (Size mode = side.begin; mode < side.end; ++mode) {
      gather_product(terms, side, mode);
      gather_normal(mode);
      update(terms, mode, relaxation);
    }
  }
  // |X - M|^2 = |X|^2 - <2 product - rows normal, rows>, from the last solve.
  multiply(rows_, normal_, slopes_);
  terms.residual = energy_;
  for (Size i = 0; i < rows_.size(); ++i) {
    terms.residual -= (2 * product_.data()[i] - slopes_.data()[i]) * rows_.data()[i];
  }
  if (terms.residual < kDirectBelow * energy_) terms.residual = sum_of_squares(difference(terms));
}

void SmallAls::settle(SmallTerms& terms, SweepLimits limits, Team& team) {
  SmallTerms last = terms;
  SmallTerms next;
  Size streak = 0;  // of sweeps that have lowered the error
  for (Size number = 0; number < limits.max_sweeps; ++number) {
    next = terms;
    const double momentum = streak < 2 ? 0.0 : 1 - 3.0 / static_cast<double>(streak + 2);
    for (Size mode = 1; momentum > 0 && mode < length(shape_); ++mode) {
      double* entries = next.factors[mode].data();
      for (Size i = 0; i < next.factors[mode].size(); ++i) {
        entries[i] += momentum * (entries[i] - last.factors[mode].data()[i]);
        if (nonnegative_[mode]) entries[i] = std::max(entries[i], 0.0);
      }
    }
    sweep(next);
    team.checkpoint();
    const double gain = terms.residual - next.residual;
    if (gain > 0) {
      std::swap(last, terms);
      std::swap(terms, next);
      ++streak;
    }
    // Only a plain sweep can tell that the end is near.
    if (!(gain > limits.tol * tol_scale(terms))) {
      if (momentum == 0) return;
      streak = 1;
    }
  }
}

SmallMatrix SmallAls::difference(const SmallTerms& terms) const {
  SmallMatrix left;
  SmallMatrix right;
  SmallMatrix turned;
  SmallMatrix result;
  khatri_rao(terms, {0, cut_}, left);
  khatri_rao(terms, {cut_, length(shape_)}, right);
  scale_columns(left, terms.weights);
  transpose(right, turned);
  multiply(left, turned, result);
  std::transform(cells_.data(), cells_.data() + cells_.size(), result.data(), result.data(),
                 std::minus{});
  return result;
}

std::vector<double> SmallAls::worths(const SmallTerms& terms) {
  std::vector<double> least(terms.rank(), std::numeric_limits<double>::infinity());
  measure(terms);
  for (Size mode = 0; mode < length(shape_); ++mode) {
    gather_normal(mode);
    invert_damped(normal_, inverse_);
    for (Size r = 0; r < terms.rank(); ++r) {
      least[r] = std::min(least[r], terms.weights[r] * terms.weights[r] / inverse_[r][r]);
    }
  }
  return least;
}

void SmallAls::measure(const SmallTerms& terms) {
  for (Size mode = 0; mode < length(shape_); ++mode) {
    cross(terms.factors[mode], terms.factors[mode], grams_[mode]);
  }
}

// The MTTKRP of a mode, from the product with the modes of the other side.
void SmallAls::gather_product(const SmallTerms& terms, Range side, Size mode) {
  const Size rank = terms.rank();
  khatri_rao(terms, {side.begin, mode}, before_);
  khatri_rao(terms, {mode + 1, side.end}, after_);
  product_.assign(shape_[mode], rank, 0);
  const double* __restrict from = partial_.data();
  for (Size p = 0; p < before_.rows(); ++p) {
    const double* __restrict outer = before_[p];
    for (Size i = 0; i < shape_[mode]; ++i) {
      double* __restrict sum = product_[i];
      for (Size q = 0; q < after_.rows(); ++q, from += rank) {
        const double* __restrict inner = after_[q];
        for (Size r = 0; r < rank; ++r) sum[r] += outer[r] * inner[r] * from[r];
      }
    }
  }
}

void SmallAls::gather_normal(Size mode) {
  normal_.assign(grams_[mode].rows(), grams_[mode].cols(), 1);
  for (Size other = 0; other < length(shape_); ++other) {
    if (other == mode) continue;
    for (Size i = 0; i < normal_.size(); ++i) normal_.data()[i] *= grams_[other].data()[i];
  }
}

// Moves `rows_` towards the solution of rows * normal = product.
void SmallAls::solve_rows(bool nonnegative, double relaxation) {
  const Size rank = rows_.cols();
  multiply(rows_, normal_, slopes_);
  std::transform(product_.data(), product_.data() + product_.size(), slopes_.data(), slopes_.data(),
                 std::minus{});
  // As a step from the old rows, so that the damping leaves no bias.
  invert_damped(normal_, inverse_);
  multiply(slopes_, inverse_, steps_);
  clipped_.clear();
  for (Size i = 0; i < rows_.rows(); ++i) {
    double* __restrict best = steps_[i];
    for (Size r = 0; r < rank; ++r) best[r] = rows_[i][r] + relaxation * best[r];
    if (nonnegative && std::any_of(best, best + rank, [](double entry) { return entry < 0; })) {
      clipped_.push_back(i);
    } else {
      std::copy_n(best, rank, rows_[i]);
    }
  }
  if (!clipped_.empty()) descend_clipped();
}

// HALS, on the rows whose plain solution has a negative entry.
void SmallAls::descend_clipped() {
  const Size rank = rows_.cols();
  const Size step = 4 * kernels<double>().lanes;
  const Size count = ceil_div(length(clipped_), step) * step;
  thresholds_.assign(1, rank, 0);
  coupling_.resize(rank, rank);
  targets_.assign(rank, count, 0);
  columns_.assign(rank, count, 0);
  for (Size r = 0; r < rank; ++r) {
    const double inverse = normal_[r][r] > 0 ? 1 / normal_[r][r] : 0;
    for (Size k = 0; k < rank; ++k) coupling_[r][k] = normal_[r][k] * inverse;
    for (Size n = 0; n < length(clipped_); ++n) {
      columns_[r][n] = rows_[clipped_[n]][r];
      targets_[r][n] = inverse > 0 ? product_[clipped_[n]][r] * inverse : columns_[r][n];
    }
  }
  kernels<double>().descend_columns({.rank = rank,
                                     .count = count,
                                     .rounds = kHalsRounds,
                                     .coupling = coupling_.data(),
                                     .thresholds = thresholds_.data(),
                                     .nonnegative = true,
                                     .targets = targets_.data(),
                                     .columns = columns_.data()});
  for (Size n = 0; n < length(clipped_); ++n) {
    for (Size r = 0; r < rank; ++r) rows_[clipped_[n]][r] = columns_[r][n];
  }
}

void SmallAls::update(SmallTerms& terms, Size mode, double relaxation) {
  SmallMatrix& factor = terms.factors[mode];
  rows_ = factor;
  scale_columns(rows_, terms.weights);
  solve_rows(nonnegative_[mode], relaxation);
  for (Size r = 0; r < terms.rank(); ++r) {
    double squares = 0;
    for (Size i = 0; i < rows_.rows(); ++i) squares += rows_[i][r] * rows_[i][r];
    // A term that has vanished keeps its column with no weight, so that it can come back.
    const bool is_lost = !(squares > 1e-32 * energy_);
    terms.weights[r] = is_lost ? 0 : std::sqrt(squares);
    if (is_lost) continue;
    const double inverse = 1 / terms.weights[r];
    for (Size i = 0; i < rows_.rows(); ++i) factor[i][r] = rows_[i][r] * inverse;
  }
  cross(factor, factor, grams_[mode]);
}

}  // namespace tensketch
