// The whole search for a CP model of a small array, with no return to Python.
#pragma once

#include "ops/small/small_als.hpp"

namespace tensketch {

// Python sets these, beside those of the same step on large data.
struct Replacement {
  double promising;   // a new term is tried if it has this fraction of the others' least worth
  double clear_gain;  // what another model must gain, as a fraction of the scale of `tol`
  double spike;       // a cell is large if so many of it outweigh the best term found
  Size least_spikes;  // with so many, a term is also sought without them
};

// Sweeps from the `start`, and also grows a model term by term. The better of the two is probed for
// missed terms, and ends no worse than the largest entries alone. `limits` bind each run of sweeps.
SmallTerms search_small_cp(SmallAls& als, const SmallTerms& start, SweepLimits limits,
                           Replacement replacement, Team& team);

}  // namespace tensketch
