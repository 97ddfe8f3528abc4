// A fibre tree with the way down to each fibre written out, so that a pass needs no recursion.
#pragma once

#include <vector>

#include "formats/fibre_tree.hpp"

namespace tensketch {

struct FibrePaths {
  FibreTree tree;
  std::vector<Buffer<Id>> ids;  // for each level above the leaves, each fibre's id there

  [[nodiscard]] Size fibres() const { return ids[0].size(); }
  // Where each fibre's non-zeros start, and where the last ends.
  [[nodiscard]] const Buffer<Id>& starts() const { return tree.levels[tree.order() - 2].children; }
};

FibrePaths write_paths(const FibreTree& tree, Team& team);

}  // namespace tensketch
