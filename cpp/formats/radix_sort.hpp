// Stable sorting by the digits of integer keys.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "base/buffer.hpp"
#include "base/read_ahead.hpp"
#include "base/team.hpp"

namespace tensketch {

// 2048 write positions still fit in the second-level cache.
constexpr Size kDigitBits = 11;
constexpr Size kSortGrain = Size{1} << 15;  // the fewest records for one thread

struct Record {
  std::uint64_t key;
  std::uint64_t payload;
};

// Sorts by this range of the keys' bits.
void radix_sort(Buffer<Record>& records, Range bits, Team& team);

// Calls place(e, position) for each e, where positions are in stable order of digit(e). Returns
// where each digit's positions end.
template <class Digit, class Place>
std::vector<Id> counting_pass(Size count, Size digits, const Digit& digit, const Place& place,
                              Team& team) {
  const Size parts = team.parts(count, kSortGrain);
  std::vector<std::vector<Id>> next(parts, std::vector<Id>(digits));
  team.run_blocks(count, kSortGrain, [&](Size part, Range block) {
    Id* counts = next[part].data();
    read_ahead<8>(block.begin, block.end, digit, [&](Size, auto value) { ++counts[value]; });
  });
  Id position = 0;
  for (Size value = 0; value < digits; ++value) {
    for (auto& counts : next) position += std::exchange(counts[value], position);
  }
  team.run_blocks(count, kSortGrain, [&](Size part, Range block) {
    Id* positions = next[part].data();
    read_ahead<8>(block.begin, block.end, digit,
                  [&](Size e, auto value) { place(e, positions[value]++); });
  });
  return std::move(next.back());
}

}  // namespace tensketch
