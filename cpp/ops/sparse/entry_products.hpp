// Passes over non-zeros that each carry a few vectors: the steps of a tensor train or tree.
#pragma once

#include <span>
#include <vector>

#include "base/team.hpp"
#include "ops/common/padded.hpp"
#include "random/hash.hpp"

namespace tensketch {

// Entries grouped by their slice along one mode.
struct Groups {
  Size slices;
  Buffer<Id> entries;
  Buffer<Id> starts;  // for each slice, where its entries start; and where the last ends
};

// With no `ids`, all the entries are in one slice.
Groups group_entries(std::span<const Id> ids, Size count, Size slices, Team& team);

// Entry e has the vector table[rows[e]], where a row's top bit negates it; or table[e], with no
// rows. With `more_rows`, it has the sum of two such vectors.
template <class T>
struct EntryVectors {
  Matrix<const T> table;
  Size stride;  // between the table's rows, which may overlap
  const SignedBucket* rows;
  const SignedBucket* more_rows;

  [[nodiscard]] const T* row(SignedBucket cell) const {
    return table.data + bucket_of(cell) * stride;
  }
};

// Below, k(e) is the Kronecker product of entry e's vectors in `left`.

// out[slice] = the sum over its entries of scale * values[e] * k(e) (outer) the vector in `right`.
// The result has a row for each slice and each entry of k.
template <class T, class V>
PaddedMatrix<T> sum_outer_products(const Groups& groups, std::span<const V> values, double scale,
                                   const std::vector<EntryVectors<T>>& left,
                                   const EntryVectors<T>& right, Team& team);

// out[e] = k(e) * matrices[slice of e]. `matrices` has a row for each slice and each entry of k.
template <class T>
void multiply_by_slices(const Groups& groups, const std::vector<EntryVectors<T>>& left,
                        const PaddedMatrix<T>& matrices, Matrix<T> out, Team& team);

// One CountSketch of a chain: an entry's new cell combines tables[j][cells[j][e]] over j. The sign
// of an old cell carries over.
void chain_cells(const std::vector<std::span<const SignedBucket>>& cells,
                 const std::vector<std::span<const SignedBucket>>& tables, Size size,
                 std::span<SignedBucket> out, Team& team);

}  // namespace tensketch
