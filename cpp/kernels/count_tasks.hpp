// What the kernels of the Poisson loss are given. Every row is padded to `width`.
#pragma once

#include "base/views.hpp"

namespace tensketch {

// Sums over entries of value x, where the model has the rate m.
struct RateSums {
  double logs = 0;     // x log m
  double inner = 0;    // x m
  double rates = 0;    // m
  double squares = 0;  // (x - m)^2
};

// For each entry e, let p be weights times the elementwise product of tables[n][ids[n][e]], and
// m the sum of p. Then sums[n][ids[n][e]] += p * x / m, for x = scale * values[e].
template <class T>
struct Responsibilities {
  Size count;
  Size modes;
  Size width;
  const T* weights;  // 0 in the padding
  const T* const* tables;
  const Id* const* ids;
  const T* values;  // if not given, p itself is added
  T scale;
  T* const* sums;  // null for a mode that needs none
  bool fetches;    // whether the rows are too many to stay in cache
  T* products;     // room for kCountBatch rows
};
constexpr Size kCountBatch = 64;  // entries whose rates are found together

// For each row, fitted = max(counts * scales, least), and `ahead` goes on from there: it is about
// fitted * (fitted / last)^momentum. `fitted` may be `counts`.
template <class T>
struct CountSteps {
  Size count;
  Size width;
  const T* counts;
  const T* scales;
  const T* least;  // for each column: above 0, even in the padding
  const T* last;
  T momentum;
  T* fitted;
  T* ahead;
  double* ahead_sums;  // each column's sum is added here
};

}  // namespace tensketch
