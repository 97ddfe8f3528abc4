#include "ops/matrix/active_set.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "base/errors.hpp"
#include "ops/common/cholesky.hpp"

namespace tensketch {

namespace {

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr Size kFlopsPerBlock = 1 << 18;  // the work that a thread takes at a time
// Each step lowers the objective, so only rounding could bring a row to this many for each term.
constexpr Size kStepsPerTerm = 10;

class ActiveSet {
 public:
  explicit ActiveSet(const RowProblems& problems)
      : problems_(problems),
        rank_(problems.normal.rows),
        signs_(rank_),
        is_barred_(rank_),
        cholesky_(rank_ * rank_),
        best_(rank_) {}

  void solve(const double* product, double* row) {
    std::fill_n(row, rank_, 0.0);
    std::ranges::fill(signs_, 0.0);
    is_barred_.assign(rank_, false);
    active_.clear();
    for (Size step = 0; step < kStepsPerTerm * rank_ && enter_steepest(product, row); ++step) {
      const Size entered = active_.back();
      solve_on_active(product);
      if (best_[length(active_) - 1] * signs_[entered] <= 0) {  // its slope was only rounding
        is_barred_[entered] = true;
        signs_[entered] = 0;
        active_.pop_back();
        continue;
      }
      is_barred_.assign(rank_, false);
      while (!move_towards_best(row)) solve_on_active(product);
    }
  }

 private:
  // Frees the zero entry along which the objective falls fastest, if there is one.
  bool enter_steepest(const double* product, const double* row) {
    Size chosen = -1;
    double steepest = 0;
    double sign = 0;
    for (Size r = 0; r < rank_; ++r) {
      const double* normal = problems_.normal.row(r);
      if (signs_[r] != 0 || is_barred_[r] || normal[r] == 0) continue;
      double slope = product[r];
      double size = std::abs(slope);
      for (const Size k : active_) {
        slope -= normal[k] * row[k];
        size += std::abs(normal[k] * row[k]);
      }
      const double fall = (problems_.nonnegative ? slope : std::abs(slope)) - problems_.l1[r];
      if (fall > std::max(steepest, 4 * kEps * size)) {
        chosen = r;
        steepest = fall;
        sign = std::copysign(1.0, slope);
      }
    }
    if (chosen < 0) return false;
    signs_[chosen] = sign;
    active_.push_back(chosen);
    factor_from(length(active_) - 1);
    return true;
  }

  // A dependent column gets a tiny pivot, and so a long step that pushes another column out.
  void factor_from(Size first) {
    const Matrix<double> factor{cholesky_.data(), rank_, rank_};
    for (Size i = first; i < length(active_); ++i) {
      for (Size j = 0; j <= i; ++j) factor.row(i)[j] = problems_.normal.row(active_[i])[active_[j]];
    }
    cholesky(factor, {first, length(active_)},
             [](double pivot, double) { return std::max(pivot, 16 * kEps); });
  }

  void solve_on_active(const double* product) {
    for (Size i = 0; i < length(active_); ++i) {
      const Size r = active_[i];
      best_[i] = product[r] - signs_[r] * problems_.l1[r];
    }
    cholesky_solve({cholesky_.data(), rank_, rank_}, {best_.data(), length(active_), 1});
  }

  // Goes as far as every sign allows, and says whether that was all the way.
  bool move_towards_best(double* row) {
    Size blocking = -1;
    double fraction = 1;
    for (Size i = 0; i < length(active_); ++i) {
      const Size r = active_[i];
      if (best_[i] * signs_[r] > 0) continue;
      const double reach = row[r] * signs_[r] > 0 ? row[r] / (row[r] - best_[i]) : 0.0;
      if (reach <= fraction) {
        blocking = i;
        fraction = reach;
      }
    }
    for (Size i = 0; i < length(active_); ++i) {
      double& entry = row[active_[i]];
      entry = blocking < 0 ? best_[i] : entry + fraction * (best_[i] - entry);
    }
    if (blocking < 0) return true;
    row[active_[blocking]] = signs_[active_[blocking]] = 0;
    active_.erase(active_.begin() + blocking);
    factor_from(blocking);
    return false;
  }

  const RowProblems& problems_;
  Size rank_;
  std::vector<Size> active_;
  std::vector<double> signs_;  // zero for an entry that is held at zero
  std::vector<bool> is_barred_;
  std::vector<double> cholesky_;  // of the active columns, in their order
  std::vector<double> best_;
};

}  // namespace

void solve_rows_exactly(const RowProblems& problems, Matrix<double> out, Team& team) {
  const Size rank = problems.normal.rows;
  require(rank > 0 && problems.normal.cols == rank && problems.products.cols == rank &&
              length(problems.l1) == rank && out.cols == rank && out.rows == problems.products.rows,
          "the matrices do not match");
  team.share_blocks(out.rows, ceil_div(kFlopsPerBlock, rank * rank * rank), [&](Range rows) {
    ActiveSet solver(problems);
    for (Size i = rows.begin; i < rows.end; ++i) solver.solve(problems.products.row(i), out.row(i));
  });
}

}  // namespace tensketch
