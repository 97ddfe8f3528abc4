#include "ops/sketch/weighted_sum.hpp"

#include <atomic>
#include <bit>
#include <cstdint>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

bool weighted_sum(double a, std::span<const double> first, double b, std::span<const double> second,
                  std::span<double> out, Team& team) {
  require(first.size() == out.size() && (second.empty() || second.size() == out.size()),
          "the terms do not match");
  std::atomic<bool> is_finite = true;
  team.share_blocks(length(out), kCopyGrain, [&](Range block) {
    const auto fill = [block, to = out.data()](const auto term) {
      // x - x is NaN for what is not finite, and otherwise has no bit set. This loop vectorises.
      std::uint64_t bits = 0;
      for (Size i = block.begin; i < block.end; ++i) {
        const double sum = term(i);
        to[i] = sum;
        bits |= std::bit_cast<std::uint64_t>(sum - sum);  // NOLINT(misc-redundant-expression)
      }
      return bits == 0;
    };
    const double* x = first.data();
    const double* y = second.data();
    const bool all = second.empty() ? fill([=](Size i) { return a * x[i]; })
                                    : fill([=](Size i) { return a * x[i] + b * y[i]; });
    if (!all) is_finite = false;
  });
  return is_finite;
}

}  // namespace tensketch
