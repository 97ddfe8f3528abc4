#include "ops/sparse/pairs.hpp"

#include <algorithm>
#include <numeric>
#include <vector>

#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

namespace {

constexpr Size kAhead = 32;  // ids are fetched this many entries ahead

// The slices that begin among one even portion of the entries.
Range slices_of(const Groups& groups, Size part, Size parts) {
  const Range portion = Range{0, groups.entries.size()}.portion(part, parts);
  const auto at = [&](Size position) {
    return std::lower_bound(groups.starts.begin(), groups.starts.end() - 1, position) -
           groups.starts.begin();
  };
  return {at(portion.begin), at(portion.end)};
}

// Numbers the pairs of some slices from 0, for each place in `groups`. Returns their count.
Id number_within(const Groups& groups, Range slices, std::span<const Id> seconds, Size bound,
                 Id* numbers, Team& team) {
  const Buffer<Id> latest(bound, 0);  // 1 + the last pair that had this second id
  const Size last = groups.entries.size() - 1;
  Id count = 0;
  for (Size slice = slices.begin; slice < slices.end; ++slice) {
    const Id before = count;
    for (Size at = groups.starts[slice]; at < groups.starts[slice + 1]; ++at) {
      __builtin_prefetch(&seconds[groups.entries[std::min(at + kAhead, last)]]);
      const Id second = seconds[groups.entries[at]];
      require(second < bound, "an id is out of range");
      count += static_cast<Id>(latest[second] <= before);
      latest[second] = latest[second] <= before ? count : latest[second];
      numbers[at] = latest[second] - 1;
      if (at % kEntryGrain == 0) team.checkpoint();
    }
  }
  return count;
}

}  // namespace

Pairs number_pairs(const Groups& groups, std::span<const Id> seconds, Size bound, Team& team) {
  const Size count = groups.entries.size();
  require(length(seconds) == count && bound > 0, "the ids do not match");
  const Size parts = std::min(team.parts(count, kEntryGrain), std::max<Size>(2 * count / bound, 1));
  const Buffer<Id> numbers(count);
  std::vector<Id> offsets(parts + 1, 0);
  team.run(parts, [&](Size part) {
    offsets[part + 1] =
        number_within(groups, slices_of(groups, part, parts), seconds, bound, numbers.data(), team);
  });
  std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
  const Pairs pairs{Buffer<Id>(count), Buffer<Id>(offsets.back()), Buffer<Id>(offsets.back())};
  team.run(parts, [&](Size part) {
    const Range slices = slices_of(groups, part, parts);
    Id next = offsets[part];
    for (Size slice = slices.begin; slice < slices.end; ++slice) {
      for (Size at = groups.starts[slice]; at < groups.starts[slice + 1]; ++at) {
        const Id ahead = groups.entries[std::min(at + kAhead, count - 1)];
        __builtin_prefetch(&pairs.of_entries[ahead], 1);
        __builtin_prefetch(&seconds[ahead]);
        const Id entry = groups.entries[at];
        pairs.of_entries[entry] = offsets[part] + numbers[at];
        if (offsets[part] + numbers[at] == next) {
          pairs.firsts[next] = static_cast<Id>(slice);
          pairs.seconds[next++] = seconds[entry];
        }
        if (at % kEntryGrain == 0) team.checkpoint();
      }
    }
  });
  return pairs;
}

}  // namespace tensketch
