// A CSF tree with the way down to each fibre written out, so that a pass needs no recursion.
#pragma once

#include <vector>

#include "formats/csf.hpp"

namespace tensketch {

struct CsfPaths {
  Csf tree;
  std::vector<Buffer<Id>> ids;  // for each level above the leaves, each fibre's id there

  [[nodiscard]] Size fibres() const { return ids[0].size(); }
  // Where each fibre's non-zeros start, and where the last ends.
  [[nodiscard]] const Buffer<Id>& starts() const { return tree.levels[tree.order() - 2].children; }
};

CsfPaths write_paths(const Csf& tree, Team& team);

}  // namespace tensketch
