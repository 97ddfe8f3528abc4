// Where a sparse tensor's energy lies, and the entries that carry most of it.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

double largest_magnitude(const Coo& coo, Team& team);

// The sum of (scale * value)^2, to within a few roundings.
double sum_of_squares(const Coo& coo, double scale, Team& team);

// out[i] = the sum of (scale * value)^2 over slice i of `mode`.
void slice_energies(const Coo& coo, Size mode, double scale, std::span<double> out, Team& team);

// An entry's score is (scale * value)^2, times its slice's weight in each mode.
using SliceWeights = std::vector<std::span<const double>>;
// The leading bits of a score are its bin, which gives four bins to each power of two.
constexpr int kScoreShift = 50;
constexpr Size kScoreBins = Size{1} << (63 - kScoreShift);

// out[b] = how many entries have their score in bin b.
void count_scores(const Coo& coo, const SliceWeights& weights, double scale, std::span<double> out,
                  Team& team);

// The entries whose score is at least `threshold`, and about one in `one_in` of the others. Their
// slices are named by their ids in `coo`.
std::pair<Coo, Coo> split_entries(const Coo& coo, const SliceWeights& weights, double scale,
                                  double threshold, Size one_in, Team& team);

}  // namespace tensketch
