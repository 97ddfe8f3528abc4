// Each loss as a functor on vectors of cells, and the loops that all of them share.
//
// The formulas are those of the classes in `tensketch.losses`.
#pragma once

#include "kernels/loss_tasks.hpp"
#include "kernels/normals.hpp"
#include "kernels/outer_sums.hpp"
#include "kernels/responsibilities.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// For x from -700 to 0. With x = k log 2 + r and r near 0, the series of exp r is short.
TENSKETCH_INLINE Reals exponential(Reals x) {
  const Reals rounded = x * 0x1.71547652B82FEp0 + kRounder;
  const Reals k = rounded - kRounder;
  const Reals r = (x - k * 0x1.62E42FEEp-1) - k * 0x1.A39EF35793C76p-33;
  Reals series = Reals{} + 1;
  TENSKETCH_UNROLL
  for (int power = 13; power > 0; --power) series = series * (r * (1.0 / power)) + 1;
  return as_reals(as_words(series) + (as_words(rounded) << 52));
}

// log(1 + y), given 1 / (1 + y), which makes up for the rounding of the sum.
TENSKETCH_INLINE Reals log_one_plus(Reals y, Reals inverse) {
  const Reals sum = 1 + y;
  return logarithm(sum) + (y - (sum - 1)) * inverse;
}

struct LossAt {
  Reals value, gradient, curvature, mean;
};

struct SquaresLoss {
  TENSKETCH_INLINE LossAt operator()(Reals x, Reals m) const {
    return {(m - x) * (m - x) * 0.5, m - x, Reals{} + 1, m};
  }
};

struct HuberLoss {
  double threshold;

  TENSKETCH_INLINE LossAt operator()(Reals x, Reals m) const {
    const Reals limit = Reals{} + threshold;
    const Reals r = m - x;
    const Reals clipped = larger(smaller(r, limit), -limit);
    return {clipped * (r - clipped * 0.5), clipped, limit / larger(larger(r, -r), limit), m};
  }
};

struct BernoulliLoss {
  TENSKETCH_INLINE LossAt operator()(Reals x, Reals m) const {
    const Reals odds = exponential(larger(smaller(m, -m), Reals{} - 700));  // of the rarer outcome
    const Reals likelier = 1 / (1 + odds);
    const Reals rarer = odds * likelier;
    const Reals chance = m > 0 ? likelier : rarer;
    return {larger(m, Reals{}) - x * m + log_one_plus(odds, likelier), chance - x, rarer * likelier,
            chance};
  }
};

struct NegativeBinomialLoss {
  double dispersion;

  TENSKETCH_INLINE LossAt operator()(Reals x, Reals m) const {
    const Reals mean = m + 1e-10;
    const Reals excess = dispersion * mean;
    const Reals precision = 1 / (mean * (1 + excess));
    return {(x + 1 / dispersion) * log_one_plus(excess, precision * mean) - x * logarithm(mean),
            (mean - x) * precision, precision, m};
  }
};

struct GammaLoss {
  TENSKETCH_INLINE LossAt operator()(Reals x, Reals m) const {
    const Reals mean = m + 1e-100;
    const Reals inverse = 1 / mean;
    return {x * inverse + logarithm(mean), (1 - x * inverse) * inverse, inverse * inverse, m};
  }
};

template <class Loss>
void evaluate_cells(const Loss loss, const LossCells cells) {
  for (Size e = 0; e < cells.count; e += kLanes<double>) {
    const LossAt at = loss(load(cells.x + e), load(cells.m + e));
    store(cells.value + e, at.value);
    store(cells.gradient + e, at.gradient);
    store(cells.curvature + e, at.curvature);
    store(cells.mean + e, at.mean);
  }
}

inline void evaluate_loss(LossKind kind, double parameter, const LossCells& cells) {
  switch (kind) {
    case LossKind::kSquares:
      return evaluate_cells(SquaresLoss{}, cells);
    case LossKind::kHuber:
      return evaluate_cells(HuberLoss{parameter}, cells);
    case LossKind::kBernoulli:
      return evaluate_cells(BernoulliLoss{}, cells);
    case LossKind::kNegativeBinomial:
      return evaluate_cells(NegativeBinomialLoss{parameter}, cells);
    case LossKind::kGamma:
      return evaluate_cells(GammaLoss{}, cells);
  }
}

inline void weigh_cells(const LossCells& given, const double* weights) {
  const LossCells cells = given;
  for (Size e = 0; e < cells.count; e += kLanes<double>) {
    const Reals weight = load(weights + e);
    const Reals curvature = load(cells.curvature + e);
    const Reals error = load(cells.mean + e) - load(cells.x + e);
    store(cells.value + e, weight * load(cells.value + e));
    store(cells.gradient + e, weight * (curvature * load(cells.m + e) - load(cells.gradient + e)));
    store(cells.curvature + e, weight * curvature);
    store(cells.mean + e, weight * error * error);
  }
}

inline void row_dots(Size count, const double* block, const double* row, Size width, double* out) {
  for (Size column = 0; column < width; column += kLanes<double>) {
    const Reals part = load(row + column);
    for (Size first = 0; first < count; first += kLanes<double>) {
      const Reals dots =
          row_sums<double>(first, [&](Size e) { return part * load(block + e * width + column); });
      store(out + first, column == 0 ? dots : dots + load(out + first));
    }
  }
}

template <int Rows>
void weighted_sums_tile(const WeightedSums task, Size row, Size column) {
  Reals sum[Rows] = {};
  Reals right{};
  const double* entry = task.block;
  for (Size e = 0; e < task.count; ++e, entry += task.width) {
    const Reals part = load(entry + column);
    const Reals weighted = part * task.curvatures[e];
    right += part * task.targets[e];
    TENSKETCH_UNROLL
    for (int r = 0; r < Rows; ++r) sum[r] += entry[row + r] * weighted;
  }
  TENSKETCH_UNROLL
  for (int r = 0; r < Rows; ++r) store(task.sums + (row + r) * task.width + column, sum[r]);
  store(task.sums + task.rank * task.width + column, right);
}

inline void weighted_sums(const WeightedSums& task) {
  for (Size column = 0; column < task.rank; column += kLanes<double>) {
    for_tiles<kOuterSumsInRegisters - 1>(task.rank - column, [&](Size row, auto rows) {
      weighted_sums_tile<rows.kValue>(task, column + row, column);
    });
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
