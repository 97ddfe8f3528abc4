#include "ops/small/small_tucker.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/errors.hpp"

namespace tensketch {

namespace {

// Any factor below 2 lowers the error. This one suits flat spectra, and the others need few sweeps.
constexpr double kRelaxation = 1.65;

// Modified Gram-Schmidt, for rows that are far from dependent.
void orthonormalise_rows(SmallMatrix& matrix) {
  const Size side = matrix.cols();
  for (Size r = 0; r < matrix.rows(); ++r) {
    double* __restrict row = matrix[r];
    const double inverse = 1 / std::sqrt(std::transform_reduce(row, row + side, row, 0.0));
    for (Size i = 0; i < side; ++i) row[i] *= inverse;
    for (Size k = r + 1; k < matrix.rows(); ++k) {
      double* __restrict later = matrix[k];
      const double overlap = std::transform_reduce(row, row + side, later, 0.0);
      for (Size i = 0; i < side; ++i) later[i] -= overlap * row[i];
    }
  }
}

class PowerSteps {
 public:
  explicit PowerSteps(SmallTucker& model) : model_(model), turned_(model.factors.size()) {
    for (Size mode = 0; mode < length(turned_); ++mode) {
      require(model.copies[mode].size() == model.copies[0].size(), "the copies differ in size");
      transpose(model.factors[mode], turned_[mode]);
    }
  }

  // G = A' Y, for the unfolding Y of the array times the other factors.
  const SmallMatrix& project(Size mode) {
    SmallMatrix* from = &model_.copies[mode];
    for (Size other = 0; other < length(turned_); ++other) {
      if (other == mode) continue;
      multiply(turned_[other], unfolded(*from, other), product_);
      transpose(product_, chain_);
      from = &chain_;
    }
    unfolding_ = &unfolded(*from, mode);
    multiply(turned_[mode], *unfolding_, core_);
    return core_;
  }

  // A <- orth(A + w (Y G' - A G G') (G G')^-1). It follows `project(mode)`.
  void update(Size mode, double relaxation) {
    SmallMatrix& factor = model_.factors[mode];
    transpose(core_, product_);
    multiply(*unfolding_, product_, slopes_);
    multiply(turned_[mode], slopes_, gram_);
    multiply(factor, gram_, product_);
    for (Size i = 0; i < slopes_.size(); ++i) slopes_.data()[i] -= product_.data()[i];
    double explained = 0;
    for (Size r = 0; r < gram_.rows(); ++r) explained += gram_[r][r];
    // A column that sees only rounding must not take a long step.
    for (Size r = 0; r < gram_.rows(); ++r) gram_[r][r] += 1e-12 * explained;
    invert_damped(gram_, inverse_);
    multiply(slopes_, inverse_, product_);
    for (Size i = 0; i < factor.size(); ++i) factor.data()[i] += relaxation * product_.data()[i];
    transpose(factor, turned_[mode]);
    orthonormalise_rows(turned_[mode]);
    transpose(turned_[mode], factor);
  }

  [[nodiscard]] double explained() const { return sum_of_squares(core_); }

  // Gram-Schmidt is exact to rounding the second time.
  void polish(Size mode) {
    orthonormalise_rows(turned_[mode]);
    transpose(turned_[mode], model_.factors[mode]);
  }

 private:
  SmallMatrix& unfolded(SmallMatrix& cells, Size mode) const {
    const Size side = model_.factors[mode].rows();
    require(side > 0 && cells.size() % side == 0, "a factor does not match the array");
    cells.resize(side, cells.size() / side);
    return cells;
  }

  SmallTucker& model_;
  std::vector<SmallMatrix> turned_;
  const SmallMatrix* unfolding_ = nullptr;
  SmallMatrix chain_, product_, core_, slopes_, gram_, inverse_;
};

}  // namespace

SmallCore settle_small_tucker(SmallTucker& model, SweepLimits limits, Team& team) {
  const Size modes = length(model.factors);
  require(modes > 0 && length(model.copies) == modes, "expected a copy for each factor");
  const double energy = sum_of_squares(model.copies[0]);
  PowerSteps steps(model);
  std::vector<double> energies{sum_of_squares(steps.project(0))};
  for (Size number = 0; number < limits.max_sweeps; ++number) {
    for (Size mode = 0; mode < modes; ++mode) {
      steps.update(mode, number < 2 ? 1 : kRelaxation);
      steps.project((mode + 1) % modes);
    }
    const double before = energies.back(), explained = energies.emplace_back(steps.explained());
    if (explained - before <= limits.tol * std::min(explained, energy - explained)) break;
    team.checkpoint();
  }
  for (Size mode = 0; mode < modes; ++mode) steps.polish(mode);
  return {steps.project(modes - 1), energies};
}

}  // namespace tensketch
