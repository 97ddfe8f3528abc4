// The sparse tensor-times-matrix chain, on a CSF tree.
//
// Let Y be the unfolding along one mode of the tensor times all the other factors. Y has a row for
// each slice and a column for each combination of ranks, and is never formed: `project` gives
// U' Y, and `contract` gives Y G'. Both take time in proportion to the tree's nodes.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/csf.hpp"

namespace tensketch {

template <class T>
struct Chain {
  const Csf& tree;
  // One for each level, extent x rank. The top `kept` levels are not compressed, and have none.
  std::vector<Matrix<const T>> factors;
  Size kept;
  double scale;  // multiplies the values
};

// out = the tensor times every factor's transpose, with its axes in the order of the levels.
template <class T>
void project(const Chain<T>& chain, std::span<T> out, Team& team);

// out = Y G', for the mode at level `target`, whose own factor is not read. The axes of `core` are
// the other levels in order, and then the columns of `out`.
template <class T>
void contract(const Chain<T>& chain, Size target, std::span<const T> core, Matrix<T> out,
              Team& team);

}  // namespace tensketch
