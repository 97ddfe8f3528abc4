#pragma once

#include "base/team.hpp"
#include "formats/dense.hpp"

namespace tensketch {

struct Magnitudes {
  double largest;
  double sum_of_squares;  // not finite if an entry is not, or if the squares overflow
};

// Of scale times the array, in one pass.
Magnitudes measure_dense(const DenseView& view, double scale, Team& team);

}  // namespace tensketch
