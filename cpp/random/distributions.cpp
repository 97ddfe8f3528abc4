#include "random/distributions.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

namespace tensketch {

namespace {

constexpr Size kDrawsPerBlock = 4096;

double unit_interval(std::uint64_t bits) {
  return (static_cast<double>(bits >> 12) + 0.5) * 0x1p-52;
}

}  // namespace

void fill_uniform(RandomStream random, std::span<double> out, Team& team) {
  team.run_blocks(length(out), kDrawsPerBlock, [&](Size, Range block) {
    for (Size i = block.begin; i < block.end; ++i) out[i] = unit_interval(random(i)[0]);
  });
}

void fill_normal_rows(RandomStream random, std::span<const std::int64_t> rows, Size first_col,
                      Matrix<double> out, Team& team) {
  const Size grain = ceil_div(kDrawsPerBlock, std::max<Size>(out.cols, 1));
  team.run_blocks(out.rows, grain, [&](Size, Range block) {
    for (Size i = block.begin; i < block.end; ++i) {
      // A row's index may need all 63 bits, so it picks a stream of its own.
      const auto key = random(rows[i]);
      const RandomStream row_random{key[0], key[1]};
      double* row = out.row(i);
      for (Size j = -(first_col % 2); j < out.cols; j += 2) {
        const auto bits = row_random((first_col + j) / 2);  // Box-Muller
        const double radius = std::sqrt(-2 * std::log(unit_interval(bits[0])));
        const double angle = 2 * std::numbers::pi * unit_interval(bits[1]);
        const double cosine = std::cos(angle);
        const double sine = std::sin(angle);
        if (j >= 0) row[j] = radius * cosine;
        if (j + 1 < out.cols) row[j + 1] = radius * sine;
      }
    }
  });
}

void fill_hashes(const SignedHash& hash, std::span<const std::int64_t> indices, SignedBucket* out,
                 Team& team) {
  team.run_blocks(length(indices), kDrawsPerBlock, [&](Size, Range block) {
    for (Size i = block.begin; i < block.end; ++i) out[i] = hash(indices[i]);
  });
}

}  // namespace tensketch
