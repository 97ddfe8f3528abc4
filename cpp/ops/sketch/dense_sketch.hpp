// TensorSketch of some axes of a dense array.
#pragma once

#include "base/team.hpp"
#include "formats/dense.hpp"
#include "ops/sketch/tensor_hash.hpp"

namespace tensketch {

// `out` has the axes that are not sketched, in order, and the buckets. Those come last if the
// array's last axis is sketched, and first otherwise, so that the sums are written in runs.
void sketch_dense(const DenseView& view, const TensorHash& hash, double scale,
                  std::span<double> out, Team& team);

}  // namespace tensketch
