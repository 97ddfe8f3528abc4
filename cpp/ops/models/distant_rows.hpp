// Which rows of a factor lie far from the usual ones. Several such rows hide each other, so the
// usual ones are grown from the tightest (Rousseeuw and Van Driessen's C-steps).
#pragma once

#include <span>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch::models {

// out[i] = a' (A'A)^-1 a, for each row a of `rows` and the matrix A of `among`.
void leverages(Matrix<const double> rows, Matrix<const double> among, std::span<double> out,
               Team& team);

struct DistanceLimits {
  Size tightest;    // how many rows the usual ones are grown from
  double chance;    // a row is far if a normal one would be farther with less than this chance
  double leverage;  // a far row must also have so many times their mean leverage
};

// Flags those of `rows` that are far from the usual rows of `factor`.
void flag_distant(Matrix<const double> rows, Matrix<const double> factor, DistanceLimits limits,
                  std::span<bool> out, Team& team);

}  // namespace tensketch::models
