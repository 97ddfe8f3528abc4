// Where a sparse tensor's energy lies, and the entries that carry most of it.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

double largest_magnitude(const Coo& coo, Team& team);

// The sum of (scale * value)^2, to within a few roundings.
double sum_of_squares(const Coo& coo, double scale, Team& team);

Size total_extent(const Coo& coo, std::span<const Size> modes);

// The sum of (scale * value)^2 over each slice of these modes, one mode after another.
void slice_energies(const Coo& coo, std::span<const Size> modes, double scale,
                    std::span<double> out, Team& team);

// An entry's score is (scale * value)^2, times its slice's weight in each mode.
using SliceWeights = std::vector<std::span<const float>>;
// The leading bits of a score are its bin, which gives four bins to each power of two.
constexpr int kScoreShift = 50;
constexpr Size kScoreBins = Size{1} << (63 - kScoreShift);

// The bin of each entry's score, and how many entries each bin has.
void bin_scores(const Coo& coo, const SliceWeights& weights, double scale,
                std::span<std::uint16_t> bins, std::span<double> counts, Team& team);

// The entries in the `first` bin and above. Their slices are named by their ids in `coo`.
Coo entries_from_bin(const Coo& coo, std::span<const std::uint16_t> bins, Size first, Team& team);

// The entries with a positive score, each raised until the square of scale * value is that score,
// but not past `most`. Their slices are named as above.
Coo reweighted_entries(const Coo& coo, const SliceWeights& weights, double scale, double most,
                       Team& team);

// A spike is an entry whose square, after scaling, is above `limit` and above the product of its
// slices' weights. Returns their number. Unless `clipped` is null, it gets the same entries with
// each spike's square lowered to the limit.
Size clip_spikes(const Coo& coo, const SliceWeights& weights, double scale, double limit,
                 Coo* clipped, Team& team);

}  // namespace tensketch
