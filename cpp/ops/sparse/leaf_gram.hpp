#pragma once

#include "base/team.hpp"
#include "formats/csf.hpp"

namespace tensketch {

// out = X X' matrix, where X is `scale` times the unfolding along the mode of the tree's leaves.
void leaf_gram_times(const Csf& tree, double scale, Matrix<const double> matrix, Matrix<double> out,
                     Team& team);

}  // namespace tensketch
