#include "ops/sparse/weights.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numeric>

#include "base/careful_sum.hpp"
#include "base/errors.hpp"
#include "ops/common/load_values.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

namespace {

constexpr Size kGrain = kScatterGrain;
using Block = std::array<double, kGrain>;

void load_squares(const Coo& coo, Range block, double scale, Block& squares) {
  load_values(coo.values, block, scale, squares.data());
  for (Size e = 0; e < block.size(); ++e) squares[e] *= squares[e];
}

void check_weights(const Coo& coo, const SliceWeights& weights) {
  require(length(weights) == coo.order(), "there must be weights for each mode");
  for (Size mode = 0; mode < coo.order(); ++mode) {
    require(length(weights[mode]) == coo.extent(mode), "the weights do not match their mode");
  }
}

void load_scores(const Coo& coo, const SliceWeights& weights, Range block, double scale,
                 Block& scores) {
  load_squares(coo, block, scale, scores);
  for (Size mode = 0; mode < coo.order(); ++mode) {
    const Id* ids = coo.ids[mode].data() + block.begin;
    const double* weight = weights[mode].data();
    for (Size e = 0; e < block.size(); ++e) scores[e] *= weight[ids[e]];
  }
}

// Combines a block pairwise, in place: accurate for a sum, and in whole vectors.
template <class Combine>
double reduce_block(Block& numbers, Size count, Combine combine) {
  std::fill(numbers.begin() + count, numbers.end(), 0);
  for (Size half = kGrain / 2; half > 0; half /= 2) {
    for (Size i = 0; i < half; ++i) numbers[i] = combine(numbers[i], numbers[i + half]);
  }
  return numbers[0];
}

}  // namespace

double largest_magnitude(const Coo& coo, Team& team) {
  std::vector<double> largest(team.threads());
  team.run_blocks(coo.nnz(), kGrain, [&](Size part, Range block) {
    Block values;
    load_values(coo.values, block, 1.0, values.data());
    const double found = reduce_block(values, block.size(), [](double a, double b) {
      return std::max(std::abs(a), std::abs(b));
    });
    if (found > largest[part]) largest[part] = found;
  });
  return std::ranges::max(largest);
}

double sum_of_squares(const Coo& coo, double scale, Team& team) {
  std::vector<CarefulSum> sums(team.threads());
  team.run_blocks(coo.nnz(), kGrain, [&](Size part, Range block) {
    Block squares;
    load_squares(coo, block, scale, squares);
    sums[part].add(reduce_block(squares, block.size(), std::plus()));
  });
  return total_of(sums);
}

void slice_energies(const Coo& coo, Size mode, double scale, std::span<double> out, Team& team) {
  require(mode >= 0 && mode < coo.order() && length(out) == coo.extent(mode), "no such mode");
  const Matrix<double> column{out.data(), length(out), 1};
  scatter_entries(coo.nnz(), 1, column, team, [&](Range block, double* sums) {
    Block squares;
    load_squares(coo, block, scale, squares);
    const Id* ids = coo.ids[mode].data() + block.begin;
    for (Size e = 0; e < block.size(); ++e) sums[ids[e]] += squares[e];
  });
}

void count_scores(const Coo& coo, const SliceWeights& weights, double scale, std::span<double> out,
                  Team& team) {
  check_weights(coo, weights);
  require(length(out) == kScoreBins, "there must be a count for each bin");
  const Matrix<double> column{out.data(), kScoreBins, 1};
  scatter_entries(coo.nnz(), 1, column, team, [&](Range block, double* counts) {
    Block scores;
    load_scores(coo, weights, block, scale, scores);
    for (Size e = 0; e < block.size(); ++e) {
      counts[(std::bit_cast<std::uint64_t>(scores[e]) >> kScoreShift) % kScoreBins] += 1;
    }
  });
}

std::pair<Coo, Coo> split_entries(const Coo& coo, const SliceWeights& weights, double scale,
                                  double threshold, Size one_in, Team& team) {
  check_weights(coo, weights);
  require(one_in > 0, "the sample needs a positive step");
  const Buffer<std::uint8_t> heavy(coo.nnz());
  const Buffer<std::uint8_t> light(coo.nnz());
  const Id sampled_below = std::numeric_limits<Id>::max() / static_cast<Id>(one_in);
  team.share_blocks(coo.nnz(), kGrain, [&](Range block) {
    Block scores;
    load_scores(coo, weights, block, scale, scores);
    std::uint8_t* __restrict is_heavy = heavy.data() + block.begin;
    std::uint8_t* __restrict is_sampled = light.data() + block.begin;
    for (Size e = 0; e < block.size(); ++e) is_heavy[e] = scores[e] >= threshold;
    for (Size e = 0; e < block.size(); ++e) {
      // Plain multiples would sample a dense block in waves, which a fit takes for its structure.
      Id turn = static_cast<Id>(block.begin + e) * 0x9E3779B9U;
      turn = (turn ^ (turn >> 16)) * 0x85EBCA6BU;
      turn = (turn ^ (turn >> 13)) * 0xC2B2AE35U;
      is_sampled[e] = static_cast<std::uint8_t>((turn <= sampled_below ? 1 : 0) & ~is_heavy[e]);
    }
  });
  const auto taken = [&](const Buffer<std::uint8_t>& flags) {
    Coo part = keep_entries(coo, flags, team);
    for (Size mode = 0; mode < coo.order(); ++mode) {
      part.slices[mode] = renumber(part.ids[mode], coo.extent(mode), team);
    }
    return part;
  };
  return {taken(heavy), taken(light)};
}

}  // namespace tensketch
