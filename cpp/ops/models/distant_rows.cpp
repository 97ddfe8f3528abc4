#include "ops/models/distant_rows.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>
#include <vector>

#include "base/errors.hpp"
#include "ops/matrix/tall.hpp"
#include "ops/models/tensors.hpp"

namespace tensketch::models {

namespace {

// A direction with under this fraction of the largest column's energy is left out of a distance.
constexpr double kLeastPivot = 1e-12;
// The most C-steps from each start.
constexpr int kConcentrations = 4;

using Numbers = std::vector<double>;
using Chosen = std::vector<Size>;

// Distances in the metric of some rows' Gram matrix, about their mean or about zero.
class Metric {
 public:
  Metric(Matrix<const double> factor, const Chosen& chosen, bool is_centred, Team& team)
      : rank_(factor.cols), centre_(rank_), team_(team) {
    const Size count = length(chosen);
    for (Size i = 0; is_centred && i < count; ++i) {
      for (Size r = 0; r < rank_; ++r) centre_[r] += factor.row(chosen[i])[r];
    }
    for (double& sum : centre_) sum /= static_cast<double>(std::max<Size>(count, 1));
    const Buffer<double> rows(count * rank_);
    for (Size i = 0; i < count; ++i) offset(factor.row(chosen[i]), rows.data() + i * rank_);
    Numbers gram(rank_ * rank_);
    const Matrix<const double> offsets{rows.data(), count, rank_};
    cross_product(spaced(offsets), spaced(offsets), {gram.data(), rank_, rank_}, team);
    whiten(gram);
  }

  [[nodiscard]] double log_volume() const { return log_volume_; }

  [[nodiscard]] Numbers distances(Matrix<const double> rows) const {
    Numbers found(rows.rows);
    if (whitener_.empty() || rows.rows == 0) return found;
    const Size kept = length(whitener_) / rank_;
    const Buffer<double> room(rows.rows * (rank_ + kept));
    for (Size i = 0; i < rows.rows; ++i) offset(rows.row(i), room.data() + i * rank_);
    double* white = room.data() + rows.size();
    RangeWatch unread;
    mode_product<double>({room.data(), rows.rows, rank_, 1}, {whitener_.data(), kept, rank_}, white,
                         unread, team_);
    for (Size i = 0; i < rows.rows; ++i, white += kept) {
      found[i] = std::transform_reduce(white, white + kept, white, 0.0);
    }
    return found;
  }

 private:
  void offset(const double* row, double* out) const {
    for (Size r = 0; r < rank_; ++r) out[r] = row[r] - centre_[r];
  }

  // Cholesky's method with pivoting gives G = L L'. The whitener is the pseudo-inverse of L.
  void whiten(Numbers& gram) {
    Numbers lower;  // a row for each column of L
    double largest = 0;
    for (Size step = 0; step < rank_; ++step) {
      Size pivot = 0;
      for (Size r = 1; r < rank_; ++r) {
        if (gram[r * (rank_ + 1)] > gram[pivot * (rank_ + 1)]) pivot = r;
      }
      const double energy = gram[pivot * (rank_ + 1)];
      largest = std::max(largest, energy);
      if (!(energy > kLeastPivot * largest)) {
        log_volume_ = -HUGE_VAL;
        break;
      }
      log_volume_ += std::log(energy);
      for (Size r = 0; r < rank_; ++r) lower.push_back(gram[pivot * rank_ + r] / std::sqrt(energy));
      const double* column = lower.data() + step * rank_;
      for (Size i = 0; i < rank_; ++i) {
        for (Size j = 0; j < rank_; ++j) gram[i * rank_ + j] -= column[i] * column[j];
      }
    }
    // With L = Q R by Gram-Schmidt, that is R^-1 Q'.
    const Size kept = length(lower) / std::max<Size>(rank_, 1);
    Numbers triangle(kept * kept);
    const auto row = [&](Size k) { return lower.data() + k * rank_; };
    const auto subtract = [&](Size to, double weight, Size from) {
      for (Size r = 0; r < rank_; ++r) row(to)[r] -= weight * row(from)[r];
    };
    const auto divide = [&](Size k) {
      for (Size r = 0; r < rank_; ++r) row(k)[r] /= triangle[k * (kept + 1)];
    };
    for (Size k = 0; k < kept; ++k) {
      triangle[k * (kept + 1)] = std::sqrt(std::transform_reduce(row(k), row(k + 1), row(k), 0.0));
      divide(k);
      for (Size j = k + 1; j < kept; ++j) {
        triangle[k * kept + j] = std::transform_reduce(row(k), row(k + 1), row(j), 0.0);
        subtract(j, triangle[k * kept + j], k);
      }
    }
    for (Size k = kept - 1; k >= 0; --k) {
      for (Size j = k + 1; j < kept; ++j) subtract(k, triangle[k * kept + j], j);
      divide(k);
    }
    whitener_ = std::move(lower);
  }

  Size rank_;
  Numbers centre_;
  Numbers whitener_;
  double log_volume_ = 0;
  Team& team_;
};

Chosen first_numbers(Size count) {
  Chosen numbers(count);
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

// In the order of the rows. Of equal distances the first are taken.
Chosen nearest(const Numbers& distances, Size count) {
  Chosen chosen = first_numbers(length(distances));
  std::ranges::nth_element(chosen, chosen.begin() + count - 1, {},
                           [&](Size i) { return std::pair(distances[i], i); });
  chosen.resize(count);
  std::ranges::sort(chosen);
  return chosen;
}

// It reorders the numbers.
double quantile(Numbers& numbers, double level) {
  const double place = level * static_cast<double>(length(numbers) - 1);
  const auto low = numbers.begin() + static_cast<Size>(place);
  std::ranges::nth_element(numbers, low);
  const double high = low + 1 < numbers.end() ? *std::min_element(low + 1, numbers.end()) : *low;
  return *low + (high - *low) * (place - std::floor(place));
}

// From the columns' medians, each in units of its upper quartile.
Numbers distances_by_column(Matrix<const double> factor) {
  Numbers distances(factor.rows), column(factor.rows);
  for (Size r = 0; r < factor.cols; ++r) {
    for (Size i = 0; i < factor.rows; ++i) column[i] = factor.row(i)[r];
    const double median = quantile(column, 0.5);
    for (double& x : column) x = std::abs(x - median);
    const double unit = std::max(quantile(column, 0.75), 1e-12);
    for (Size i = 0; i < factor.rows; ++i) {
      const double offset = (factor.row(i)[r] - median) / unit;
      distances[i] += offset * offset;
    }
  }
  return distances;
}

std::pair<double, Chosen> concentrated(Matrix<const double> factor, const Numbers& distances,
                                       Size count, Team& team) {
  Chosen chosen = nearest(distances, count);
  for (int step = 1;; ++step) {
    const Metric metric(factor, chosen, true, team);
    Chosen next = step < kConcentrations ? nearest(metric.distances(factor), count) : chosen;
    if (next == chosen) return {metric.log_volume(), chosen};
    chosen = std::move(next);
  }
}

// The regularized function I_x(a, b), by its continued fraction and Lentz's method.
double incomplete_beta(double a, double b, double x) {
  if (x > (a + 1) / (a + b + 2) + 1e-9) return 1 - incomplete_beta(b, a, 1 - x);
  double fraction = 1, top = 1, bottom = 0;
  for (int n = 1; n < 10000; ++n) {
    const double m = std::floor(n / 2.0);
    const double term =
        (n % 2 == 0 ? m * (b - m) : -(a + m) * (a + b + m)) * x / ((a + n - 1) * (a + n));
    bottom = 1 / (1 + term * bottom);
    top = 1 + term / top;
    fraction *= top * bottom;
    if (!(std::abs(top * bottom - 1) > 1e-13)) break;
  }
  const double log_beta = std::lgamma(a) + std::lgamma(b) - std::lgamma(a + b);
  return std::exp(a * std::log(x) + b * std::log1p(-x) - log_beta) / (a * fraction);
}

}  // namespace

void leverages(Matrix<const double> rows, Matrix<const double> among, std::span<double> out,
               Team& team) {
  require(rows.cols == among.cols, "the matrices do not match");
  std::ranges::copy(Metric(among, first_numbers(among.rows), false, team).distances(rows),
                    out.begin());
}

void flag_distant(Matrix<const double> rows, Matrix<const double> factor, DistanceLimits limits,
                  std::span<bool> out, Team& team) {
  require(
      rows.cols == factor.cols && factor.cols < limits.tightest && limits.tightest <= factor.rows,
      "the limits do not match the factor");
  Numbers own(factor.rows);
  leverages(factor, factor, own, team);
  auto first = concentrated(factor, distances_by_column(factor), limits.tightest, team);
  auto second = concentrated(factor, own, limits.tightest, team);
  Chosen usual = std::move(second.first < first.first ? second : first).second;

  const auto far_from_usual = [&](Matrix<const double> some) {
    const Numbers steering = Metric(factor, usual, false, team).distances(some);
    const Numbers distances = Metric(factor, usual, true, team).distances(some);
    const auto count = static_cast<double>(usual.size());
    const auto rank = static_cast<double>(factor.cols);
    std::vector<bool> flags(some.rows);
    for (Size i = 0; i < some.rows; ++i) {
      // Hotelling's test for a new row.
      const double x = 1 / (1 + distances[i] / (1 + 1 / count));
      flags[i] = steering[i] > limits.leverage * rank / count &&
                 incomplete_beta((count - rank) / 2, rank / 2, x) < limits.chance;
    }
    return flags;
  };
  for (Size before = 0; before < length(usual) && length(usual) < factor.rows;) {
    before = length(usual);
    std::vector<bool> is_left_out = far_from_usual(factor);
    for (const Size i : usual) is_left_out[i] = false;
    usual = first_numbers(factor.rows);
    std::erase_if(usual, [&](Size i) { return is_left_out[i]; });
  }
  std::ranges::copy(far_from_usual(rows), out.begin());
}

}  // namespace tensketch::models
