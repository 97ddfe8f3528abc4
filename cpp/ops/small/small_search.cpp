#include "ops/small/small_search.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>
#include <span>
#include <utility>

#include "base/denormals.hpp"

namespace tensketch {

namespace {

constexpr SweepLimits kOneTerm{.max_sweeps = 6, .tol = 0.01};
constexpr SweepLimits kGrowth{.max_sweeps = 6, .tol = 0.01};
constexpr SweepLimits kWiderModel{.max_sweeps = 30, .tol = 0.01};
// A residual under this fraction of the energy is rounding.
constexpr double kExact = 1e-26;

// A term on each of the `rank` largest entries that the signs allow, in their falling order.
SmallTerms largest_entries(const SmallAls& als, Size rank) {
  const std::vector<bool>& signs = als.nonnegative();
  const Size signed_mode = std::find(signs.begin(), signs.end(), false) - signs.begin();
  const double* cells = als.cells().data();
  const auto size_of = [&](Size cell) {
    return signed_mode < length(signs) ? std::abs(cells[cell]) : std::max(cells[cell], 0.0);
  };
  std::vector<Size> order(als.cells().size());
  std::iota(order.begin(), order.end(), 0);
  const auto count = static_cast<Size>(std::min(static_cast<std::size_t>(rank), order.size()));
  std::partial_sort(order.begin(), order.begin() + count, order.end(),
                    [&](Size a, Size b) { return size_of(a) > size_of(b); });

  SmallTerms terms{.weights = std::vector(rank, 0.0), .factors = {}, .residual = als.energy()};
  for (const Size side : als.shape()) terms.factors.emplace_back(side, rank);
  for (Size r = 0; r < rank; ++r) {
    const Size cell = order[r % count];
    terms.weights[r] = r < count ? size_of(cell) : 0;
    terms.residual -= terms.weights[r] * terms.weights[r];
    for (Size mode = length(signs) - 1, rest = cell; mode >= 0; rest /= als.shape()[mode--]) {
      const bool is_negative = mode == signed_mode && cells[cell] < 0;
      terms.factors[mode][rest % als.shape()[mode]][r] = is_negative ? -1 : 1;
    }
  }
  return terms;
}

// The terms of `first` but the `dropped` one, and then those of `second`.
SmallTerms joined(const SmallTerms& first, const SmallTerms& second, Size dropped = -1) {
  std::vector<std::pair<const SmallTerms*, Size>> kept;
  kept.reserve(first.weights.size() + second.weights.size());
  for (Size r = 0; r < first.rank(); ++r) {
    if (r != dropped) kept.emplace_back(&first, r);
  }
  for (Size r = 0; r < second.rank(); ++r) kept.emplace_back(&second, r);
  SmallTerms result;
  for (const SmallMatrix& factor : first.factors) {
    result.factors.emplace_back(factor.rows(), length(kept));
  }
  for (const auto& [terms, r] : kept) {
    for (Size mode = 0; mode < length(result.factors); ++mode) {
      SmallMatrix& factor = result.factors[mode];
      for (Size i = 0; i < factor.rows(); ++i)
        factor[i][result.rank()] = terms->factors[mode][i][r];
    }
    result.weights.push_back(terms->weights[r]);
  }
  return result;
}

// The cells without those whose square is above the limit, or nothing if few are.
std::optional<SmallAls> without_spikes(const SmallAls& als, double limit, Size least) {
  const std::span cells(als.cells().data(), als.cells().size());
  const auto is_spike = [limit](double cell) { return cell * cell > limit; };
  if (std::ranges::count_if(cells, is_spike) < least) return {};
  std::vector<double> kept(cells.size());
  std::ranges::replace_copy_if(cells, kept.begin(), is_spike, 0.0);
  SmallAls rest(kept.data(), als.shape(), als.nonnegative());
  return rest.energy() > 0 ? std::optional(std::move(rest)) : std::nullopt;
}

// The best of a term that is grown from the largest entry, and one from a column of `random`. Among
// many large entries that one ends on some of them, so it then starts again without them.
SmallTerms term_of_residual(const SmallAls& als, const SmallTerms& terms, const SmallTerms& random,
                            Size column, Replacement replacement, Team& team) {
  const SmallMatrix cells = terms.rank() > 0 ? als.difference(terms) : als.cells();
  SmallAls rest(cells.data(), als.shape(), als.nonnegative());
  SmallTerms spike = largest_entries(rest, 1);
  SmallTerms diffuse{.weights = {0.0}, .factors = spike.factors};
  for (Size mode = 0; mode < length(diffuse.factors); ++mode) {
    SmallMatrix& factor = diffuse.factors[mode];
    for (Size i = 0; i < factor.rows(); ++i) factor[i][0] = random.factors[mode][i][column];
  }
  SmallTerms hidden = diffuse;
  rest.settle(spike, kOneTerm, team);
  rest.settle(diffuse, kOneTerm, team);
  const SmallTerms& best = diffuse.residual < spike.residual ? diffuse : spike;
  const double limit = best.weights[0] * best.weights[0] / replacement.spike;
  auto trimmed = without_spikes(rest, limit, replacement.least_spikes);
  if (!trimmed) return best;
  trimmed->settle(hidden, kOneTerm, team);
  rest.settle(hidden, kOneTerm, team);
  return hidden.residual < best.residual ? hidden : best;
}

SweepLimits within(SweepLimits own, SweepLimits given) {
  return {std::min(own.max_sweeps, given.max_sweeps), own.tol};
}

// One term at a time. From a random start, several terms often share the heaviest component.
SmallTerms grown(SmallAls& als, const SmallTerms& random, SweepLimits limits,
                 Replacement replacement, Team& team) {
  SmallTerms terms;
  for (const Size side : als.shape()) terms.factors.emplace_back(side, 0);
  while (terms.rank() < random.rank()) {
    if (terms.rank() > 1) als.settle(terms, within(kGrowth, limits), team);
    terms = joined(terms, term_of_residual(als, terms, random, terms.rank(), replacement, team));
  }
  als.settle(terms, limits, team);
  return terms;
}

// The probe of the residual. A term joins the model and the least useful one goes, while that
// gains.
void replace_terms(SmallAls& als, SmallTerms& best, const SmallTerms& random, SweepLimits limits,
                   Replacement replacement, Team& team) {
  for (Size turn = 0; turn < best.rank() && best.residual > kExact * als.energy(); ++turn) {
    const double least = replacement.promising * std::ranges::min(als.worths(best));
    if (best.residual <= least) return;
    const SmallTerms found = term_of_residual(als, best, random, turn, replacement, team);
    if (found.weights[0] * found.weights[0] <= least) return;
    SmallTerms trial = joined(best, found);
    als.settle(trial, within(kWiderModel, limits), team);
    const std::vector<double> worths = als.worths(trial);
    trial = joined(trial, {}, std::ranges::min_element(worths) - worths.begin());
    als.settle(trial, limits, team);
    if (!(best.residual - trial.residual > replacement.clear_gain * als.tol_scale(best))) return;
    best = std::move(trial);
  }
}

}  // namespace

SmallTerms search_small_cp(SmallAls& als, const SmallTerms& start, SweepLimits limits,
                           Replacement replacement, Team& team) {
  const FlushUnderflow flush;
  SmallTerms best = start;
  als.settle(best, limits, team);
  if (best.residual > kExact * als.energy()) {
    SmallTerms other = grown(als, start, limits, replacement, team);
    if (best.residual - other.residual > replacement.clear_gain * als.tol_scale(best)) {
      best = std::move(other);
    }
  }
  replace_terms(als, best, start, limits, replacement, team);
  SmallTerms spikes = largest_entries(als, best.rank());
  if (spikes.residual >= best.residual) return best;
  als.settle(spikes, limits, team);
  return spikes;
}

}  // namespace tensketch
