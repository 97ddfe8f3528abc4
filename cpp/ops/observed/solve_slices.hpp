// A new factor for one mode, in which each row fits the observations of its slice.
#pragma once

#include <functional>
#include <span>

#include "ops/observed/design.hpp"
#include "ops/observed/row_batch.hpp"

namespace tensketch {

// Replaces some numbers by their sums over the processes. It is called on the calling thread.
using SumOverProcesses = std::function<void(std::span<double>)>;

template <class T>
struct SolvedRows {
  PaddedMatrix<T> rows;
  RowTotals totals;
};

// A row is solved as soon as its sums are known. Only slices that are long enough to be split among
// threads, or that other processes have a part in, have their sums stored.
template <class T>
SolvedRows<T> solve_slices(const SliceLists& lists, const Design<T>& design,
                           const RowRules<T>& rules, const SumOverProcesses& sum_over, Team& team);

// Brings each column to unit length. One that has vanished is replaced by that of `old`, with a
// length of zero in the totals, so that its term can come back.
template <class T>
void normalize_columns(SolvedRows<T>& solved, const PaddedMatrix<T>& old, Team& team);

}  // namespace tensketch
