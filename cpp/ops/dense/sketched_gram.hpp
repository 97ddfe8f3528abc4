// The Gram matrix of a CountSketch of an unfolding, which is never stored.
#pragma once

#include <vector>

#include "base/team.hpp"
#include "formats/dense.hpp"
#include "ops/dense/dense_norm.hpp"
#include "random/philox.hpp"

namespace tensketch {

struct MergedFibres {
  DenseView view;
  Size axis;
  std::vector<Size> tile;  // with whole fibres along `axis`
  Size merged;             // so many tiles, far apart, are added before each product
  RandomStream signs;      // gives each fibre its own
  double scale;
};

// out = Y Y' in float32 arithmetic, where each column of Y is a signed sum of fibres. Its mean is
// the fibres' own Gram matrix. With `measures`, it returns the magnitudes of the scaled array.
Magnitudes sketched_gram(const MergedFibres& fibres, bool measures, Matrix<double> out, Team& team);

}  // namespace tensketch
