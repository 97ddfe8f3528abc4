// Products of tall, narrow matrices, such as factors. They use the core's own kernels because
// loading SciPy's BLAS takes longer than a whole decomposition of a small sparse tensor.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// out = left' * right. Blocks of rows are summed in float64.
template <class T>
void cross_product(SpacedRows<T> left, SpacedRows<T> right, Matrix<double> out, Team& team);

// out = tall * small. `out` may be `tall` itself.
template <class T>
void tall_product(SpacedRows<T> tall, Matrix<const T> small, Matrix<T> out, Team& team);

// Places the matrix's rows at the rising `rows` of `out`, and zeros elsewhere.
template <class T>
void place_rows(Matrix<const T> matrix, std::span<const std::int64_t> rows, Matrix<T> out,
                Team& team);

}  // namespace tensketch
