#include "ops/sparse/weights.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>

#include "base/careful_sum.hpp"
#include "base/errors.hpp"
#include "base/read_ahead.hpp"
#include "ops/common/load_values.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

namespace {

constexpr Size kGrain = kScatterGrain;
constexpr int kTurns = 8;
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
    const float* weight = weights[mode].data();
    constexpr int kLine = 16;
    Size e = 0;
    for (; e + kLine <= block.size(); e += kLine) {
      fetch_beyond(ids + e, kLine);
      std::array<float, kLine> found;
      for (Size i = 0; i < kLine; ++i) found[i] = weight[ids[e + i]];
      for (Size i = 0; i < kLine; ++i) scores[e + i] *= found[i];
    }
    for (; e < block.size(); ++e) scores[e] *= weight[ids[e]];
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

// sums[ids[e]] += terms[e]. Along a run of one id, each sum would wait for the one before.
void add_by_id(const Id* ids, const Block& terms, Size count, double* sums) {
  constexpr int kRun = 16;
  Size e = 0;
  for (; e + kRun <= count; e += kRun) {
    fetch_beyond(ids + e, kRun);
    Id differences = 0;
    for (Size i = 0; i < kRun; ++i) differences |= ids[e + i] ^ ids[e];
    if (differences == 0) {
      std::array<double, 4> lanes{};
      for (Size i = 0; i < kRun; ++i) lanes[i % 4] += terms[e + i];
      sums[ids[e]] += (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
      continue;
    }
    read_ahead<kTurns>(
        e, e + kRun, [&](Size at) { return ids[at]; },
        [&](Size at, Id id) { sums[id] += terms[at]; });
  }
  for (; e < count; ++e) sums[ids[e]] += terms[e];
}

Coo named_by_ids(Coo part, Team& team) {
  for (Size mode = 0; mode < part.order(); ++mode) {
    part.slices[mode] = renumber(part.ids[mode], part.extent(mode), team);
  }
  return part;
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

Size total_extent(const Coo& coo, std::span<const Size> modes) {
  Size total = 0;
  for (const Size mode : modes) {
    require(mode >= 0 && mode < coo.order(), "no such mode");
    total += coo.extent(mode);
  }
  return total;
}

void slice_energies(const Coo& coo, std::span<const Size> modes, double scale,
                    std::span<double> out, Team& team) {
  require(length(out) == total_extent(coo, modes), "there must be a sum for each slice");
  const Matrix<double> column{out.data(), length(out), 1};
  scatter_entries(coo.nnz(), 1, column, team, [&](Range block, double* sums) {
    Block squares;
    load_squares(coo, block, scale, squares);
    for (const Size mode : modes) {
      add_by_id(coo.ids[mode].data() + block.begin, squares, block.size(), sums);
      sums += coo.extent(mode);
    }
  });
}

void bin_scores(const Coo& coo, const SliceWeights& weights, double scale,
                std::span<std::uint16_t> bins, std::span<double> counts, Team& team) {
  check_weights(coo, weights);
  require(length(bins) == coo.nnz() && length(counts) == kScoreBins, "the sizes do not match");
  // Neighbours often share a bin, and an integer's sum is ready for the next one much sooner.
  std::vector<std::vector<Id>> tallies(team.threads(), std::vector<Id>(kScoreBins));
  team.run_blocks(coo.nnz(), kGrain, [&](Size part, Range block) {
    Id* own_counts = tallies[part].data();
    Block scores;
    load_scores(coo, weights, block, scale, scores);
    std::uint16_t* own = bins.data() + block.begin;
    for (Size e = 0; e < block.size(); ++e) {
      own[e] = (std::bit_cast<std::uint64_t>(scores[e]) >> kScoreShift) % kScoreBins;
    }
    read_ahead<kTurns>(
        0, block.size(), [&](Size e) { return own[e]; },
        [&](Size, std::uint16_t bin) { ++own_counts[bin]; });
  });
  std::ranges::fill(counts, 0);
  for (const auto& tally : tallies) {
    std::ranges::transform(counts, tally, counts.begin(), std::plus());
  }
}

Coo entries_from_bin(const Coo& coo, std::span<const std::uint16_t> bins, Size first, Team& team) {
  require(length(bins) == coo.nnz(), "each entry needs a bin");
  return named_by_ids(keep_entries(coo, bins, static_cast<std::uint16_t>(first), team), team);
}

Coo reweighted_entries(const Coo& coo, const SliceWeights& weights, double scale, double most,
                       Team& team) {
  check_weights(coo, weights);
  std::vector<std::vector<std::uint8_t>> is_weighed;
  for (const auto& own : weights) {
    auto& flags = is_weighed.emplace_back(own.size());
    std::ranges::transform(own, flags.begin(), [](float weight) { return weight > 0; });
  }
  const Buffer<std::uint8_t> flags(coo.nnz());
  team.share_blocks(coo.nnz(), kGrain, [&](Range block) {
    std::uint8_t* __restrict is_taken = flags.data() + block.begin;
    std::fill_n(is_taken, block.size(), 1);
    for (Size mode = 0; mode < coo.order(); ++mode) {
      const Id* ids = coo.ids[mode].data() + block.begin;
      const std::uint8_t* slices = is_weighed[mode].data();
      for (Size e = 0; e < block.size(); ++e) is_taken[e] &= slices[ids[e]];
      // Sorted entries often leave none of a block after the first modes.
      if (std::memchr(is_taken, 1, block.size()) == nullptr) return;
    }
  });
  Coo part = keep_entries<std::uint8_t>(coo, flags, 1, team);
  team.share_blocks(part.nnz(), kGrain, [&](Range block) {
    Block squares;
    Block scores;
    load_squares(part, block, scale, squares);
    load_scores(part, weights, block, scale, scores);
    const auto raise = [&]<class V>(const Buffer<V>& values) {
      for (Size e = 0; e < block.size(); ++e) {
        const double growth = std::min(scores[e], most) / squares[e];
        if (!(growth > 1)) continue;
        constexpr double kLargest = std::numeric_limits<V>::max();
        V& value = values[block.begin + e];
        value = static_cast<V>(std::clamp(value * std::sqrt(growth), -kLargest, kLargest));
      }
    };
    std::visit(raise, part.values);
  });
  return named_by_ids(std::move(part), team);
}

Size clip_spikes(const Coo& coo, const SliceWeights& weights, double scale, double limit,
                 Coo* clipped, Team& team) {
  check_weights(coo, weights);
  std::atomic<Size> count = 0;
  const auto clip = [&]<class V>(const Buffer<V>& values) {
    const Buffer<V> lowered(clipped != nullptr ? values.size() : 0);
    const auto size = static_cast<V>(std::sqrt(limit) / scale);
    team.share_blocks(coo.nnz(), kGrain, [&](Range block) {
      Block squares;
      load_squares(coo, block, scale, squares);
      if (clipped != nullptr) {
        std::copy_n(values.data() + block.begin, block.size(), lowered.data() + block.begin);
      }
      // A loop with no branch rules out most blocks sooner. Positive floats order as their bits do.
      std::uint64_t large = 0;
      for (Size e = 0; e < block.size(); ++e) {
        large |= std::bit_cast<std::uint64_t>(limit) - std::bit_cast<std::uint64_t>(squares[e]);
      }
      Size found = 0;
      for (Size e = block.begin; large >> 63 != 0 && e < block.end; ++e) {
        if (squares[e - block.begin] <= limit) continue;
        double held = 1;
        for (Size mode = 0; mode < coo.order(); ++mode) held *= weights[mode][coo.ids[mode][e]];
        if (squares[e - block.begin] <= held) continue;
        ++found;
        if (clipped != nullptr) lowered[e] = std::copysign(size, values[e]);
      }
      count += found;
    });
    if (clipped != nullptr) *clipped = {coo.slices, coo.ids, lowered};
  };
  std::visit(clip, coo.values);
  return count;
}

}  // namespace tensketch
