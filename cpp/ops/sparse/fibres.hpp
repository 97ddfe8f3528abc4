// Looking fibres up in a tree.
#pragma once

#include <cstdint>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "formats/csf.hpp"

namespace tensketch {

// A matrix in compressed sparse row form.
struct SparseRows {
  Buffer<std::int64_t> starts;
  Buffer<std::int64_t> columns;
  Buffer<double> values;
};

// A row for each column of `paths`, which gives the ids on the way down to a fibre. Only the nodes
// on those ways and their siblings are read.
SparseRows find_fibres(const Csf& tree, Matrix<const std::int64_t> paths, double scale, Team& team);

}  // namespace tensketch
