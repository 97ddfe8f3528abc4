#include "random/distributions.hpp"

namespace tensketch {

namespace {

constexpr Size kDrawsPerBlock = 4096;  // how many a thread takes at a time

double unit_interval(std::uint64_t bits) {
  return (static_cast<double>(bits >> 12) + 0.5) * 0x1p-52;
}

}  // namespace

void fill_uniform(RandomStream random, std::span<double> out, Team& team) {
  team.share_blocks(length(out), kDrawsPerBlock, [&](Range block) {
    for (Size i = block.begin; i < block.end; ++i) out[i] = unit_interval(random(i)[0]);
  });
}

}  // namespace tensketch
