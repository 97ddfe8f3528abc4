#include "ops/counts/count_rows.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/errors.hpp"
#include "ops/common/cholesky.hpp"

namespace tensketch {

namespace {

// The log-likelihood of a row ends within this of its maximum, for each count.
constexpr double kGap = 1e-11;
// About 15 steps reach that gap.
constexpr Size kMostSteps = 200;
constexpr double kShrinking = 0.05;              // each step multiplies the barrier by this
constexpr double kFractionToBoundary = 0.995;    // how far a step may go towards a bound
constexpr Size kEntriesPerPoll = Size{1} << 14;  // entries between two checks for Ctrl-C

// With h divided by the exposure and x by its sum, a row holds the proportions of a mixture:
//     minimise sum(a) - sum(x log(h . a)) over a >= 0.
// A primal-dual interior-point method solves that even where a slice has fewer entries than terms.
class Mixture {
 public:
  explicit Mixture(Size rank)
      : rank_(rank),
        exposure_(rank),
        a_(rank),
        z_(rank),
        gradient_(rank),
        step_(rank),
        hessian_(rank * rank) {}

  void solve(const CountRows& problem, std::span<const Id> entries, double* out, Team& team) {
    const double total = gather(problem, entries);
    std::ranges::fill(a_, 1 / static_cast<double>(rank_));
    std::ranges::fill(z_, 1.0);
    for (Size step = 0; total > 0 && step < kMostSteps && differentiate(team) > kGap; ++step) {
      advance();
    }
    for (Size r = 0; r < rank_; ++r) out[r] = exposure_[r] > 0 ? total * a_[r] / exposure_[r] : 0;
  }

 private:
  // Returns the sum of the values that a row can explain.
  double gather(const CountRows& problem, std::span<const Id> entries) {
    h_.assign(entries.size() * rank_, 1.0);
    x_.clear();
    std::ranges::fill(exposure_, 0.0);
    for (Size e = 0; e < length(entries); ++e) {
      double* h = &h_[e * rank_];
      for (Size mode = 0; mode < length(problem.ids); ++mode) {
        const double* row = problem.factors[mode].row(problem.ids[mode][entries[e]]);
        for (Size r = 0; r < rank_; ++r) h[r] *= row[r];
      }
      for (Size r = 0; r < rank_; ++r) exposure_[r] += h[r];
    }
    std::ranges::copy(problem.exposure, exposure_.begin());
    for (Size e = 0; e < length(entries); ++e) {
      double* h = &h_[e * rank_];
      for (Size r = 0; r < rank_; ++r) h[r] = exposure_[r] > 0 ? h[r] / exposure_[r] : 0;
      const double largest = *std::max_element(h, h + rank_);
      if (!(largest > 0 && problem.values[entries[e]] > 0)) continue;
      for (Size r = 0; r < rank_; ++r) h_[length(x_) * rank_ + r] = h[r] / largest;
      x_.push_back(problem.values[entries[e]]);
    }
    const double total = std::reduce(x_.begin(), x_.end());
    for (double& x : x_) x /= total;
    return total;
  }

  // Finds the gradient and the Hessian, and returns a bound on the distance to the minimum.
  double differentiate(Team& team) {
    std::ranges::fill(gradient_, 0.0);
    std::ranges::fill(hessian_, 0.0);
    for (Size e = 0; e < length(x_); ++e) {
      if (e % kEntriesPerPoll == kEntriesPerPoll - 1) team.checkpoint();
      const double* __restrict h = &h_[e * rank_];
      const double inverse = 1 / std::inner_product(h, h + rank_, a_.data(), 0.0);
      for (Size r = 0; r < rank_; ++r) {
        const double responsibility = x_[e] * inverse * h[r];
        gradient_[r] += responsibility;
        double* __restrict row = &hessian_[r * rank_];
        for (Size k = 0; k <= r; ++k) row[k] += responsibility * inverse * h[k];
      }
    }
    double slack = 0;
    for (Size r = 0; r < rank_; ++r) {
      gradient_[r] = 1 - gradient_[r];
      slack += a_[r] * std::abs(gradient_[r]);
    }
    return slack + std::max(-std::ranges::min(gradient_), 0.0);
  }

  // Newton's step towards gradient = z and a z = barrier:
  //     (Hessian + diag(z / a)) step = barrier / a - gradient.
  void advance() {
    double barrier = 0;
    for (Size r = 0; r < rank_; ++r) barrier += a_[r] * (z_[r] + std::abs(gradient_[r] - z_[r]));
    barrier = std::max(kShrinking * barrier, 0.01 * kGap) / static_cast<double>(rank_);
    for (Size r = 0; r < rank_; ++r) {
      hessian_[r * rank_ + r] += z_[r] / a_[r];
      step_[r] = barrier / a_[r] - gradient_[r];
    }
    const Matrix<double> hessian{hessian_.data(), rank_, rank_};
    cholesky(hessian, {0, rank_},
             [](double pivot, double diagonal) { return std::max(pivot, 1e-14 * diagonal); });
    cholesky_solve(hessian, {step_.data(), rank_, 1});
    double length = 1;
    for (Size r = 0; r < rank_; ++r) {
      if (step_[r] < 0) length = std::min(length, -kFractionToBoundary * a_[r] / step_[r]);
    }
    for (Size r = 0; r < rank_; ++r) {
      z_[r] = std::max((barrier - z_[r] * step_[r]) / a_[r], (1 - kFractionToBoundary) * z_[r]);
      a_[r] += length * step_[r];
    }
  }

  Size rank_;
  std::vector<double> h_;
  std::vector<double> x_;
  std::vector<double> exposure_;
  std::vector<double> a_;
  std::vector<double> z_;  // the multipliers of a >= 0
  std::vector<double> gradient_;
  std::vector<double> step_;
  std::vector<double> hessian_;
};

}  // namespace

void solve_count_rows(const Groups& slices, const CountRows& problem, Matrix<double> out,
                      Team& team) {
  const Size count = slices.entries.size();
  require(out.cols > 0 && problem.ids.size() == problem.factors.size(), "each mode needs a factor");
  require(length(problem.values) == count, "each entry needs a value");
  require(problem.exposure.empty() || length(problem.exposure) == out.cols,
          "each column needs an exposure");
  for (Size mode = 0; mode < length(problem.ids); ++mode) {
    const Matrix<const double> factor = problem.factors[mode];
    require(factor.cols == out.cols, "the factors must have one rank");
    require(length(problem.ids[mode]) == count, "each entry needs an id in every mode");
    require(std::ranges::all_of(problem.ids[mode], [&](Id id) { return id < factor.rows; }),
            "an id lies outside its factor");
  }
  const Size grain = std::clamp<Size>(slices.slices * 1024 / std::max<Size>(count, 1), 1, 256);
  team.share_blocks(slices.slices, grain, [&](Range block) {
    Mixture mixture(out.cols);
    for (Size slice = block.begin; slice < block.end; ++slice) {
      const Id* entries = slices.entries.data();
      mixture.solve(problem, {entries + slices.starts[slice], entries + slices.starts[slice + 1]},
                    out.row(slice), team);
    }
  });
}

}  // namespace tensketch
