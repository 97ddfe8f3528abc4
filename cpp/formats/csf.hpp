// A sparse tensor as a tree, in which entries with the same leading indices share nodes (CSF, the
// compressed sparse fibre format of Smith and Karypis).
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "base/buffer.hpp"
#include "base/memo.hpp"
#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// Longer fibres are split, which keeps float32 sums short and buffers bounded. So two sibling
// fibres may have the same id.
constexpr Size kMaxFibreLength = 256;

struct CsfLevel {
  Size mode;
  Size extent;
  Buffer<Id> ids;
  Buffer<Id> children;  // node n has the children from children[n] to children[n + 1]
};

struct Csf {
  std::vector<CsfLevel> levels;  // the last holds the non-zeros, and has no children
  Values values;
  Buffer<std::uint8_t> opens;                             // 1 for a non-zero that starts a fibre
  std::shared_ptr<Memo> memo = std::make_shared<Memo>();  // for `fibre_sums`

  [[nodiscard]] Size order() const { return length(levels); }
  [[nodiscard]] Size nodes(Size level) const { return levels[level].ids.size(); }
  [[nodiscard]] Size nnz() const { return opens.size(); }

  // For each level, the nodes above a non-empty range of non-zeros.
  [[nodiscard]] std::vector<Range> ancestors(Range leaves) const;
};

// `coo` must be canonical. `modes` gives the levels from the top.
Csf build_csf(const Coo& coo, const std::vector<Size>& modes, Team& team);

}  // namespace tensketch
