// The sketch of one node of a train or a tree, at a cost for each non-zero that its width does not
// change.
#pragma once

#include <span>
#include <vector>

#include "ops/sparse/entry_products.hpp"

namespace tensketch {

// One axis of a sketch: entry e lies at offset + the bucket of cells[e], with that cell's sign.
// With `targets`, bucket b moves to targets[b], and its entries are multiplied by weights[b].
struct SketchAxis {
  std::span<const SignedBucket> cells;
  Size offset;
  Size length;
  std::span<const Id> targets;
  std::span<const double> weights;
};

// Adds scale * values[e] * (entry e's vector in `band`) to the row of `out` that the axes give. The
// band's rows fall into even runs, and those of run j go to the columns from starts[j] on.
// Each row of `out` has one writer, so the thread count changes no bit.
template <class V, class T, class Sum>
void add_to_rows(std::span<const V> values, double scale, const std::vector<SketchAxis>& axes,
                 const EntryVectors<T>& band, std::span<const Id> starts, Matrix<Sum> out,
                 Team& team);

// out[e] = hash((totals[e] - parts[e]) modulo 2^30)
void hash_differences(const SignedHash& hash, std::span<const Id> totals, std::span<const Id> parts,
                      std::span<SignedBucket> out, Team& team);

}  // namespace tensketch
