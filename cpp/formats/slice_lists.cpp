#include "formats/slice_lists.hpp"

#include <algorithm>
#include <utility>

#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

void check_ids(const IdColumns& columns, std::span<const Size> extents, Size count, Team& team) {
  require(length(columns) == length(extents), "there must be a column of ids for each mode");
  for (Size mode = 0; mode < length(columns); ++mode) {
    require(length(columns[mode]) == count, "the columns differ in length");
    team.share_blocks(count, 8 * kEntryGrain, [&](Range block) {
      Id top = 0;
      for (Size e = block.begin; e < block.end; ++e) top = std::max(top, columns[mode][e]);
      require(top < extents[mode], "an id is out of range");
    });
  }
}

template <class T>
SliceLists list_by_slice(const IdColumns& columns, const std::vector<Size>& extents,
                         std::span<const T> values, std::span<const double> weights,
                         std::span<const bool> keep, Size mode, double scale, Team& team) {
  const Size count = length(values);
  check_ids(columns, extents, count, team);
  require(0 <= mode && mode < length(extents) && extents[mode] > 0, "there is no such mode");
  require(keep.empty() || length(keep) == count, "there must be a flag for each entry");
  require(weights.empty() || length(weights) == count, "there must be a weight for each entry");
  const Size slices = extents[mode];
  const Size parts = team.parts(count, std::max(kEntryGrain, 4 * slices));
  const Id* keys = columns[mode].data();

  const auto for_kept = [&](Size part, const auto& visit) {
    const Range mine = Range{0, count}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kEntryGrain) {
      team.checkpoint();
      for (Size e = begin; e < std::min(begin + kEntryGrain, mine.end); ++e) {
        if (keep.empty() || keep[e]) visit(e);
      }
    }
  };

  const Buffer<Size> places(parts * slices, 0);
  team.run(parts,
           [&](Size part) { for_kept(part, [&](Size e) { ++places[part * slices + keys[e]]; }); });
  SliceLists lists{mode, extents, Buffer<Size>(slices + 1), {}, {}, {}};
  Size total = 0;
  for (Size slice = 0; slice < slices; ++slice) {
    lists.starts[slice] = total;
    for (Size part = 0; part < parts; ++part) {
      total += std::exchange(places[part * slices + slice], total);
    }
  }
  lists.starts[slices] = total;

  std::vector<std::pair<const Id*, Id*>> moves;
  lists.ids.resize(extents.size());
  for (Size other = 0; other < lists.order(); ++other) {
    if (other == mode) continue;
    lists.ids[other] = Buffer<Id>(total);
    moves.emplace_back(columns[other].data(), lists.ids[other].data());
  }
  lists.values = Buffer<double>(total);
  if (!weights.empty()) lists.weights = Buffer<double>(total);
  team.run(parts, [&](Size part) {
    for_kept(part, [&](Size e) {
      const Size place = places[part * slices + keys[e]]++;
      for (const auto& [from, to] : moves) to[place] = from[e];
      lists.values[place] = scale * values[e];
      if (!weights.empty()) lists.weights[place] = weights[e];
    });
  });
  return lists;
}

template SliceLists list_by_slice(const IdColumns&, const std::vector<Size>&,
                                  std::span<const float>, std::span<const double>,
                                  std::span<const bool>, Size, double, Team&);
template SliceLists list_by_slice(const IdColumns&, const std::vector<Size>&,
                                  std::span<const double>, std::span<const double>,
                                  std::span<const bool>, Size, double, Team&);

}  // namespace tensketch
