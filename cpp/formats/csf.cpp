#include "formats/csf.hpp"

#include <algorithm>
#include <numeric>

#include "base/errors.hpp"
#include "formats/flag_words.hpp"
#include "formats/sort.hpp"

namespace tensketch {

namespace {

// The entries are sorted already, so the trailing modes that are in rising order need no sort.
std::span<const Size> modes_to_sort(const std::vector<Size>& modes) {
  Size count = length(modes) - 1;
  while (count > 0 && modes[count - 1] < modes[count]) --count;
  return std::span(modes).first(count);
}

// For each entry, the highest level at which it starts a new node.
void find_forks(const Coo& coo, const std::vector<Size>& modes, Range block,
                std::uint8_t* __restrict fork) {
  const auto leaf = static_cast<std::uint8_t>(modes.size() - 1);
  std::fill(fork + block.begin, fork + block.end, leaf);
  for (Size e = round_up(block.begin, kMaxFibreLength); e < block.end; e += kMaxFibreLength) {
    fork[e] = e == 0 ? 0 : leaf - 1;
  }
  for (int level = leaf - 1; level >= 0; --level) {
    const Id* __restrict ids = coo.ids[modes[level]].data();
    const auto mark = static_cast<std::uint8_t>(level);
    for (Size e = std::max<Size>(block.begin, 1); e < block.end; ++e) {
      fork[e] = ids[e] != ids[e - 1] ? mark : fork[e];
    }
  }
}

Size count_nodes(const std::uint8_t* fork, Range block, Size level) {
  const auto mark = static_cast<std::uint8_t>(level);
  Id count = 0;
  for (Size e = block.begin; e < block.end; ++e) count += fork[e] <= mark;
  return count;
}

}  // namespace

std::vector<Range> Csf::ancestors(Range leaves) const {
  std::vector<Range> ranges(order(), leaves);
  for (Size level = order() - 2; level >= 0; --level) {
    const auto& children = levels[level].children;
    const auto parent = [&](Size child) {
      return std::upper_bound(children.begin(), children.end(), child) - children.begin() - 1;
    };
    ranges[level] = {parent(ranges[level + 1].begin), parent(ranges[level + 1].end - 1) + 1};
  }
  return ranges;
}

Csf build_csf(const Coo& coo, const std::vector<Size>& modes, Team& team) {
  const Size order = coo.order();
  std::vector<Size> natural(order);
  std::iota(natural.begin(), natural.end(), 0);
  require(order >= 2 && std::ranges::is_permutation(modes, natural),
          "a tree needs each of two or more modes once");
  Coo sorted = coo;
  sort_entries(sorted, modes_to_sort(modes), team);

  const Size nnz = coo.nnz();
  const Size parts = team.parts(nnz, kEntryGrain);
  const Buffer<std::uint8_t> forks(nnz);
  std::vector<std::vector<Size>> starts(order, std::vector<Size>(parts + 1));
  team.run_blocks(nnz, kEntryGrain, [&](Size part, Range block) {
    find_forks(sorted, modes, block, forks.data());
    for (Size level = 0; level < order; ++level) {
      starts[level][part + 1] += count_nodes(forks.data(), block, level);
    }
  });
  for (auto& counts : starts) std::partial_sum(counts.begin(), counts.end(), counts.begin());

  Csf tree{.levels = {}, .values = sorted.values, .opens = forks};
  for (Size level = 0; level + 1 < order; ++level) {
    const Size mode = modes[level];
    const Size nodes = starts[level].back();
    const CsfLevel built{mode, coo.extent(mode), Buffer<Id>(nodes), Buffer<Id>(nodes + 1)};
    built.children[nodes] = static_cast<Id>(starts[level + 1].back());
    team.run(parts, [&](Size part) {
      const std::uint8_t* fork = forks.data();
      const Id* from = sorted.ids[mode].data();
      Id* ids = built.ids.data();
      Id* children = built.children.data();
      Size child = starts[level + 1][part];
      const Size end = starts[level][part + 1];
      Size node = starts[level][part];
      // Every entry writes to the next free node, and only one that starts it moves on.
      const auto visit = [&](Size e, FlagWord opens_node, FlagWord opens_child) {
        ids[node] = from[e];
        children[node] = static_cast<Id>(child);
        node += static_cast<Size>(opens_node & 1);
        child += static_cast<Size>(opens_child & 1);
      };
      Size e = Range{0, nnz}.portion(part, parts).begin;
      for (; end - node > kFlagsInWord; e += kFlagsInWord) {
        const FlagWord nodes_here = flags_up_to(fork + e, level);
        const FlagWord children_here = flags_up_to(fork + e, level + 1);
        if (nodes_here == 0) {
          child += count_flags(children_here);
          continue;
        }
        for (Size i = 0; i < kFlagsInWord; ++i) {
          visit(e + i, nodes_here >> (8 * i), children_here >> (8 * i));
        }
      }
      for (; node < end; ++e) visit(e, fork[e] <= level ? 1 : 0, fork[e] <= level + 1 ? 1 : 0);
    });
    sorted.ids[mode] = {};
    tree.levels.push_back(built);
  }
  tree.levels.push_back({modes.back(), coo.extent(modes.back()), sorted.ids[modes.back()], {}});
  team.share_blocks(nnz, kEntryGrain, [&](Range block) {
    std::uint8_t* fork = forks.data();
    const auto leaf = static_cast<std::uint8_t>(order - 1);
    for (Size e = block.begin; e < block.end; ++e) fork[e] = fork[e] < leaf;
  });
  return tree;
}

}  // namespace tensketch
