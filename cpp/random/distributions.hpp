// Arrays of random numbers. An entry depends only on the stream and its own position.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "base/views.hpp"
#include "random/philox.hpp"

namespace tensketch {

// Uniform on (0, 1), from the draws 0, 1, 2 and so on.
void fill_uniform(RandomStream random, std::span<double> out, Team& team);

}  // namespace tensketch
