#include "ops/dense/reorder_slices.hpp"

#include <algorithm>
#include <vector>

#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kMovedRun = 256;         // of each slice, so many are moved at a time
constexpr Size kMovedAtOnce = 1 << 16;  // a thread takes about so many cells at a time

}  // namespace

template <class T>
void reorder_slices(std::span<T> cells, Size after, std::span<const std::int64_t> order,
                    std::span<const double> signs, Team& team) {
  const Size side = length(order);
  require(length(signs) == side && side * after > 0 && length(cells) % (side * after) == 0,
          "the order does not match its axis");
  std::vector<Size> moved;
  for (Size i = 0; i < side; ++i) {
    require(order[i] >= 0 && order[i] < side, "the order names no slice");
    if (order[i] != i || signs[i] != 1) moved.push_back(i);
  }
  if (moved.empty()) return;
  const Size runs = ceil_div(after, kMovedRun);
  const Size cells_at_once = length(moved) * std::min(after, kMovedRun);
  const Size count = length(cells) / (side * after) * runs;
  team.share_blocks(count, ceil_div(kMovedAtOnce, cells_at_once), [&](Range numbers) {
    std::vector<T> held(cells_at_once);
    for (Size number = numbers.begin; number < numbers.end; ++number) {
      const Size first = number % runs * kMovedRun;
      const Size width = std::min(kMovedRun, after - first);
      T* corner = cells.data() + number / runs * side * after + first;
      const auto move = [&](auto run) {
        T* __restrict kept = held.data();
        for (const Size i : moved) {
          const auto sign = static_cast<T>(signs[i]);
          for (Size a = 0; a < run; ++a) *kept++ = sign * corner[order[i] * after + a];
        }
        kept = held.data();
        for (const Size i : moved) {
          for (Size a = 0; a < run; ++a) corner[i * after + a] = *kept++;
        }
      };
      if (width == 1) {
        move(std::integral_constant<Size, 1>{});
      } else {
        move(width);
      }
    }
  });
}

template void reorder_slices(std::span<float>, Size, std::span<const std::int64_t>,
                             std::span<const double>, Team&);
template void reorder_slices(std::span<double>, Size, std::span<const std::int64_t>,
                             std::span<const double>, Team&);

}  // namespace tensketch
