// A sparse tensor's unfolding times the Khatri-Rao product of the other modes' factors.
#pragma once

#include <vector>

#include "base/team.hpp"
#include "formats/csf_paths.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

// There is a factor for each level. That of level `target` is not read. One tree serves every mode.
template <class T>
PaddedMatrix<T> mttkrp(const CsfPaths& paths, const std::vector<PaddedMatrix<T>>& factors,
                       Size target, double scale, Team& team);

// The same from the list of entries, with the factors in the modes' order. It needs no tree.
template <class T>
PaddedMatrix<T> mttkrp(const Coo& coo, const std::vector<PaddedMatrix<T>>& factors, Size target,
                       double scale, Team& team);

}  // namespace tensketch
