// Passes over the columns of a tall, row-major matrix. NumPy makes them on one thread, and slowly,
// since the rows are short.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// Each column's entry of largest magnitude, and of two such the positive one.
template <class T>
void column_peaks(SpacedRows<T> matrix, std::span<double> out, Team& team);

template <class T>
void column_sums(SpacedRows<T> matrix, std::span<double> out, Team& team);

// Each column's sum of squares, once the matrix is multiplied by `scale`.
template <class T>
void column_energies(SpacedRows<T> matrix, double scale, std::span<double> out, Team& team);

// out[i, j] = matrix[i, columns[j]] * scale * weights[j], rounded once to the result's precision.
template <class From, class To>
void weigh_columns(SpacedRows<From> matrix, std::span<const std::int64_t> columns, double scale,
                   std::span<const double> weights, Matrix<To> out, Team& team);

}  // namespace tensketch
