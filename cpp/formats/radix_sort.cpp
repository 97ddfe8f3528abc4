#include "formats/radix_sort.hpp"

#include <algorithm>
#include <bit>
#include <utility>

namespace tensketch {

namespace {

// So many records and their copy fit in the second-level cache.
constexpr Size kCachedRecords = Size{1} << 15;
constexpr Size kFewestDigitBits = 4;  // the narrowest digit that one pass sorts by

std::vector<Id> sort_by_digit(const Record* from, Record* to, Size count, Range digit, Team& team) {
  const Size digits = Size{1} << digit.size();
  return counting_pass(
      count, digits,
      [from, shift = digit.begin, digits](Size e) { return (from[e].key >> shift) & (digits - 1); },
      [from, to](Size e, Id at) { to[at] = from[e]; }, team);
}

// From the lowest digit up. Returns whichever of the two arrays then holds the records.
Record* sort_upwards(Record* records, Record* spare, Size count, Range bits, Team& team) {
  // A digit should have fewer values than there are records.
  const Size width = std::bit_width(static_cast<std::uint64_t>(count));
  const Size passes = ceil_div(bits.size(), std::clamp(width - 2, kFewestDigitBits, kDigitBits));
  for (Size pass = 0; pass < passes && count > 1; ++pass) {
    sort_by_digit(records, spare, count, bits.portion(pass, passes), team);
    std::swap(records, spare);
  }
  return records;
}

}  // namespace

// A pass over memory takes several times as long as one in cache. So where there would be many, the
// highest digit goes first, and each of its values' records are then sorted by themselves.
void radix_sort(Buffer<Record>& records, Range bits, Team& team) {
  if (bits.size() == 0) return;
  const Size count = records.size();
  Buffer<Record> spare(count);
  if (count <= 4 * kCachedRecords || bits.size() <= 2 * kDigitBits) {
    if (sort_upwards(records.data(), spare.data(), count, bits, team) == spare.data()) {
      records = std::move(spare);
    }
    return;
  }
  const Size width = std::bit_width(static_cast<std::uint64_t>(8 * count / kCachedRecords));
  const Range rest{bits.begin, bits.end - std::min(width, kDigitBits)};
  const auto ends = sort_by_digit(records.data(), spare.data(), count, {rest.end, bits.end}, team);
  const auto start = [&](Size digit) -> Size { return digit == 0 ? 0 : ends[digit - 1]; };
  const auto finish = [&](Size digit, Team& threads) {
    const Size size = ends[digit] - start(digit);
    Record* const home = records.data() + start(digit);
    const Record* sorted = sort_upwards(spare.data() + start(digit), home, size, rest, threads);
    if (sorted == home) return;
    threads.share_blocks(size, kSortGrain, [&](Range block) {
      std::copy(sorted + block.begin, sorted + block.end, home + block.begin);
    });
  };
  // In skewed data a few values have so many records that all the threads must share them.
  const Size most = std::clamp(count / (4 * team.threads()), kCachedRecords, 64 * kCachedRecords);
  for (Size digit = 0; digit < length(ends); ++digit) {
    if (ends[digit] - start(digit) > most) finish(digit, team);
  }
  team.run(length(ends), [&](Size digit) {
    Team alone(1, [] { return false; });
    if (ends[digit] - start(digit) <= most) finish(digit, alone);
  });
}

}  // namespace tensketch
