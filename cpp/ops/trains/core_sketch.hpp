// One link of a chain of CountSketches, applied to a core.
#pragma once

#include <span>

#include "ops/trains/cores.hpp"
#include "random/hash.hpp"

namespace tensketch {

// Adds row b of `below` times slice i of the core to the signed bucket combine(own[i], cells[b]).
// `out` has a row for each bucket.
void sketch_core(Core<const double> core, std::span<const SignedBucket> own,
                 Matrix<const double> below, std::span<const SignedBucket> cells,
                 Matrix<double> out, Team& team);

}  // namespace tensketch
