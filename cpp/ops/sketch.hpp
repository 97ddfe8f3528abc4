// TensorSketch of a sparse tensor's unfoldings, straight from its coordinates.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"
#include "random/hash.hpp"

namespace tensketch {

// An entry goes to the sum of its modes' buckets, modulo `size`, with the product of their signs.
struct TensorHash {
  std::vector<Size> modes;
  std::vector<std::span<const SignedBucket>> tables;  // for each of those, a cell per slice
  Size size;
};

// out = X S' M, where X is the unfolding along `mode`, and S sketches the other modes. The sketch
// X S' is not formed.
template <class T>
void sketch_times(const Coo& coo, const TensorHash& hash, Size mode, double scale,
                  Matrix<const T> matrix, Matrix<T> out, Team& team);

}  // namespace tensketch
