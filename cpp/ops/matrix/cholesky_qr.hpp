// QR of a tall matrix by repeated Cholesky factorisation of its Gram matrix (Fukaya, Kannan,
// Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR").
#pragma once

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// Fills `basis` and `triangle`, or returns false if the columns are too close to dependent. With
// `shifted`, they may be as close as rounding allows, at the price of more passes.
template <class T>
bool cholesky_qr(Matrix<const T> tall, bool shifted, Matrix<T> basis, Matrix<double> triangle,
                 Team& team);

}  // namespace tensketch
