// The passes of compression over a block's cells.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "ops/dense/dense_norm.hpp"

namespace tensketch {

// In steps, how far the magnitudes lie above their integers'.
struct RoundingSums {
  Size live = 0;       // how many integers are not 0
  double excess = 0;   // the sum over those
  double squares = 0;  // the sum of the squares over all
};

// A magnitude is rounded up from the fraction `up_from` of a step. `integers` may be empty.
template <class T>
RoundingSums round_to_steps(std::span<const T> cells, double step, double up_from,
                            std::span<std::int64_t> integers, Team& team);

// A cell becomes clamp(cell + offset, low, high) / scale, and then an integer if `are_whole`.
struct Units {
  double offset;
  double low;
  double high;
  double scale;
  bool are_whole;
};

// `out` may be `cells`.
template <class T>
void to_units(std::span<const double> cells, const Units& units, std::span<T> out, Team& team);

// The magnitudes of scale * (left - right), for two vectors of one length.
Magnitudes measure_differences(const DenseView& left, const DenseView& right, double scale,
                               Team& team);

}  // namespace tensketch
