// Each fibre of a tree times the factor of its leaves.
//
// Every pass of a sweep but the leaves' own starts with that product, and the factor changes once.
// So where fibres are long, the tree keeps it, and a sweep visits the non-zeros only twice.
#pragma once

#include "base/team.hpp"
#include "formats/csf.hpp"
#include "kernels/dispatch.hpp"
#include "kernels/tuning.hpp"
#include "ops/common/load_values.hpp"

namespace tensketch {

// A row for each fibre, or nothing if they are too many to keep. `factor` has its padding among its
// columns, which `fitting` can work on. The bits do not depend on whether the rows had been kept.
template <class T>
Buffer<T> fibre_sums(const Csf& tree, Matrix<const T> factor, double scale,
                     const Kernels<T>& fitting, Team& team);

// Some non-zeros for a kernel on rows of this width. `values` gets their scaled values.
template <class T>
Leaves<T> leaves_of(const Csf& tree, Range entries, double scale, Size width, T* values) {
  load_values(tree.values, entries, scale, values);
  const CsfLevel& last = tree.levels.back();
  const bool fetches = last.extent * width * Size{sizeof(T)} > tuning::kCachedFactorBytes;
  return {entries.size(), last.ids.data() + entries.begin, values,
          tree.opens.data() + entries.begin, fetches ? tree.nnz() - entries.begin : 0};
}

}  // namespace tensketch
