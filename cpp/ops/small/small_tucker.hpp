// The sweeps of a Tucker fit of an array that fits in the cache, with no return to Python.
#pragma once

#include <vector>

#include "ops/small/small_als.hpp"

namespace tensketch {

// For each compressed mode there is an orthonormal factor, and a copy of the array whose axes are
// the other compressed modes, that mode, and then those that are kept.
struct SmallTucker {
  std::vector<SmallMatrix> copies;
  std::vector<SmallMatrix> factors;
};

struct SmallCore {
  SmallMatrix core;  // its axes are the last compressed mode, the kept ones and then the others
  std::vector<double> energies;  // explained by the start, and after each sweep
};

// Over-relaxed power steps on each factor in turn, until one sweep gains under `limits.tol`.
SmallCore settle_small_tucker(SmallTucker& model, SweepLimits limits, Team& team);

}  // namespace tensketch
