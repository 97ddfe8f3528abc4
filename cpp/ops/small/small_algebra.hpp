// Linear algebra on matrices so small that a call of NumPy or LAPACK costs more than the work.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "ops/small/small_matrix.hpp"

namespace tensketch {

// The inverse of a positive definite matrix, apart from any rows of zeros, which stay so. Returns
// an estimate of its condition number at a diagonal of ones, or infinity if it is not definite.
double invert_definite(Matrix<const double> matrix, SmallMatrix& out);

// Gives each slice of a tall matrix the nearest orthonormal columns. Slice k ends at row ends[k].
// Returns the numbers of the slices that are singular, whose rows are then of no use.
std::vector<Size> polar_slices(Matrix<const double> tall, std::span<const std::int64_t> ends,
                               Matrix<double> out, Team& team);

// Each slice times its own square matrix. `squares` has those one above the other.
void multiply_slices(Matrix<const double> tall, std::span<const std::int64_t> ends,
                     Matrix<const double> squares, Matrix<double> out, Team& team);

// Multiplies the first mode of a row-major array by `matrix`, if there is one, and makes it the
// last. `side` is that mode's length.
void multiply_and_rotate(SmallMatrix& cells, Size side, const SmallMatrix* matrix);

}  // namespace tensketch
