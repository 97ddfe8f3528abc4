#include "formats/csf_paths.hpp"

#include <algorithm>

namespace tensketch {

CsfPaths write_paths(const Csf& tree, Team& team) {
  const Size lowest = tree.order() - 2;
  CsfPaths paths{tree, std::vector<Buffer<Id>>(lowest + 1)};
  paths.ids[lowest] = tree.levels[lowest].ids;
  // The first fibre under each node of the level in hand.
  Buffer<Id> firsts;
  for (Size level = lowest - 1; level >= 0; --level) {
    const CsfLevel& nodes = tree.levels[level];
    const Buffer<Id> below = firsts;
    firsts = level + 1 == lowest ? nodes.children : Buffer<Id>(nodes.children.size());
    if (level + 1 < lowest) {
      team.share_blocks(firsts.size(), kEntryGrain, [&](Range block) {
        for (Size n = block.begin; n < block.end; ++n) firsts[n] = below[nodes.children[n]];
      });
    }
    const Buffer<Id> ids(tree.nodes(lowest));
    team.share_blocks(ids.size(), kEntryGrain, [&](Range block) {
      Size node = std::upper_bound(firsts.begin(), firsts.end(), block.begin) - firsts.begin() - 1;
      for (Size fibre = block.begin; fibre < block.end; ++fibre) {
        node += firsts[node + 1] == fibre;
        ids[fibre] = nodes.ids[node];
      }
    });
    paths.ids[level] = ids;
  }
  return paths;
}

}  // namespace tensketch
