// Linear algebra on matrices so small that a call of NumPy or LAPACK costs more than the work.
#pragma once

#include <cstdint>
#include <optional>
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

// For each mode of an array, a (new, old) matrix or none.
using ModeMatrices = std::vector<std::optional<SmallMatrix>>;

// Multiplies a row-major array along each mode that has a matrix. Returns its new shape.
std::vector<Size> multiply_modes(SmallMatrix& cells, std::vector<Size> shape,
                                 const ModeMatrices& matrices);

// A quadratic in the change of a Tucker core. Its Hessian plus `strength` has the eigenvalues
// `divisors`, and the Kronecker product of `axes` has the eigenvectors.
struct CoreQuadratic {
  std::vector<Size> shape;
  std::span<const double> descent, divisors;
  ModeMatrices axes;
  double strength;
};

// Rounds of ADMM towards its least value among the cores with no negative entry.
void nonnegative_core(const CoreQuadratic& quadratic, std::span<const double> core, Size rounds,
                      std::span<double> out, Team& team);

}  // namespace tensketch
