// What the kernels of losses other than squares are given.
#pragma once

#include "base/views.hpp"

namespace tensketch {

enum class LossKind : std::uint8_t { kSquares, kHuber, kBernoulli, kNegativeBinomial, kGamma };

// A loss at some cells. Each array has room for whole vectors.
struct LossCells {
  Size count;
  const double* x;  // the data
  const double* m;  // the model, before the link
  double* value;
  double* gradient;
  double* curvature;
  double* mean;  // the model, after the link
};

// sums[r, c] = the sum over e of curvatures[e] * block[e, r] * block[e, c], for c <= r < rank, and
// sums[rank, c] = that of targets[e] * block[e, c]. Other cells of `sums` may be overwritten.
struct WeightedSums {
  Size rank;
  Size count;
  const double* block;
  const double* curvatures;
  const double* targets;
  Size width;  // of both matrices, in whole vectors
  double* sums;
};

struct LossKernels {
  // out[e] = block[e] . row, for `count` rounded up to whole vectors.
  void (*row_dots)(Size count, const double* block, const double* row, Size width, double* out);
  void (*evaluate)(LossKind kind, double parameter, const LossCells& cells);
  // Turns `gradient` into curvature * m - gradient and `mean` into the squared error, and then
  // multiplies all four by the weights.
  void (*weigh)(const LossCells& cells, const double* weights);
  void (*weighted_sums)(const WeightedSums& task);
};

}  // namespace tensketch
