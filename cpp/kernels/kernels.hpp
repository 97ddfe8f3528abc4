// The inner loops, as a table per precision and CPU level.
//
// Kernels work in whole vectors. A "padded" row has room up to the next multiple of `lanes`. The
// lanes past a row's width hold leftovers, which never mix with the others.
#pragma once

#include <cstdint>

#include "base/views.hpp"

namespace tensketch {

// A run of non-zeros that starts a fibre.
template <class T>
struct Leaves {
  Size count;
  const Id* ids;
  const T* values;
  const std::uint8_t* opens;  // 1 where a fibre starts. The first entry's is not read.
};

// For each parent p: out[p] (+)= sum over its children c of factor[ids[c]] (outer) vectors[c].
template <class T>
struct OuterSums {
  Size parents;
  const Id* bounds;  // the children of p are bounds[p] to bounds[p + 1]
  bool continues;    // whether the first parent adds to what `out` holds
  const Id* ids;
  const T* factor;
  Size rank;  // the columns of `factor`
  const T* vectors;
  Size vector_stride;
  Size width;  // of each vector, padded
  T* out;      // rank x width for each parent
  Size out_stride;
};

// For each c: out[c] = rows[c] * matrices[parents[c]].
template <class T>
struct RowProducts {
  Size count;
  const T* rows;
  Size row_stride;
  const Id* row_ids;  // if given, c uses rows[row_ids[c]]
  const T* matrices;  // depth x width with no padding, but readable for one vector past the end
  Size matrix_stride;
  const Id* parents;  // never decreasing
  Size depth;
  Size width;
  T* out;  // padded
  Size out_stride;
  const Id* out_ids;  // if given, c adds to out[out_ids[c]]
};

template <class T>
struct Kernels {
  Size lanes;
  // out[fibre] = sum of value * factor[id]. Rows of both are padded to `width`.
  void (*gather_leaves)(const Leaves<T>& leaves, const T* factor, Size width, T* out);
  // out[id] += value * rows[fibre]. Rows of both are padded to `width`.
  void (*scatter_leaves)(const Leaves<T>& leaves, const T* rows, Size width, T* out);
  // out[to[e]] += values[e] * rows[from[e]]. Rows of both are padded to `width`.
  void (*add_scaled_rows)(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                          Size width, T* out);
  void (*outer_sums)(const OuterSums<T>& task);
  void (*row_products)(const RowProducts<T>& task);
  // Closes the padding between the rows of each of `count` rows x width matrices, in place.
  void (*squeeze)(Size count, Size rows, Size width, T* data, Size stride);
};

struct KernelSet {
  const char* name;
  Kernels<float> single;
  Kernels<double> twice;
};

}  // namespace tensketch
