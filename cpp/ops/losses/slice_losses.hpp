// The loss of each slice under a CP model, and its quadratic model in that slice's factor row.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "formats/slice_lists.hpp"
#include "kernels/loss_tasks.hpp"
#include "ops/observed/row_batch.hpp"

namespace tensketch {

// Slice i has the cells from starts[i] up to starts[i + 1].
struct SliceCells {
  std::span<const Size> starts;
  IdColumns ids;  // for each other mode
  std::span<const double> values;
  std::span<const double> weights;  // empty if all are 1
  bool shares_ids;                  // whether `ids` are those of one slice, and serve them all
};

struct CellLoss {
  std::function<void(const LossCells&)> evaluate;
  Size block;  // how many cells it should be given at a time
};

CellLoss built_in_loss(LossKind kind, double parameter);

// Row k of `out` is for the slice slices[k], whose factor row is row k of `rows`. It gets the loss,
// the squared error and, if it is wider than that, the packed normal equations of a Newton step.
void slice_losses(const SliceCells& cells, const std::vector<PaddedMatrix<double>>& others,
                  std::span<const Size> slices, const PaddedMatrix<double>& rows,
                  const CellLoss& loss, Matrix<double> out, Team& team);

// The rows that solve the equations in such a result.
PaddedMatrix<double> solve_newton_rows(Matrix<const double> sums, const RowRules<double>& rules,
                                       Team& team);

}  // namespace tensketch
