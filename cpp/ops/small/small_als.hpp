// Alternating least squares for CP of an array that fits in the cache.
#pragma once

#include <limits>
#include <vector>

#include "base/team.hpp"
#include "ops/small/small_matrix.hpp"

namespace tensketch {

// After a sweep the columns have unit length, and `residual` is the squared distance to the data.
struct SmallTerms {
  std::vector<double> weights;
  std::vector<SmallMatrix> factors;
  double residual = std::numeric_limits<double>::infinity();

  [[nodiscard]] Size rank() const { return length(weights); }
};

struct SweepLimits {
  Size max_sweeps;
  // The last sweep gains under this fraction of the explained or the remaining energy, whichever is
  // less. `Schedule.least_gain` in Python gives it, so that these loops stop as the one loop does.
  double tol;
};

// The array is held as a matrix, with some leading modes along its rows. One product with that
// matrix then serves all the modes of a side, so a sweep makes two.
class SmallAls {
 public:
  // `cells` are in row-major order.
  SmallAls(const double* cells, std::vector<Size> shape, std::vector<bool> nonnegative);

  [[nodiscard]] const std::vector<Size>& shape() const { return shape_; }
  [[nodiscard]] const std::vector<bool>& nonnegative() const { return nonnegative_; }
  [[nodiscard]] const SmallMatrix& cells() const { return cells_; }
  [[nodiscard]] Size sweeps_made() const { return sweeps_made_; }
  [[nodiscard]] double energy() const { return energy_; }
  [[nodiscard]] double tol_scale(const SmallTerms& terms) const;

  // `relaxation` lengthens each step.
  void sweep(SmallTerms& terms, double relaxation = 1);

  // Sweeps with momentum, which is dropped when the error rises (Mitchell, Ye and De Sterck).
  void settle(SmallTerms& terms, SweepLimits limits, Team& team);

  // For each term, the energy that is lost if it goes and one factor of the others is refitted.
  [[nodiscard]] std::vector<double> worths(const SmallTerms& terms);

  // The data minus the model.
  [[nodiscard]] SmallMatrix difference(const SmallTerms& terms) const;

 private:
  void measure(const SmallTerms& terms);
  void gather_product(const SmallTerms& terms, Range side, Size mode);
  void gather_normal(Size mode);
  void solve_rows(bool nonnegative, double relaxation);
  void descend_clipped();
  void update(SmallTerms& terms, Size mode, double relaxation);

  std::vector<Size> shape_;
  std::vector<bool> nonnegative_;
  Size cut_ = 1;  // the first mode along the columns
  SmallMatrix cells_;
  SmallMatrix turned_;
  double energy_ = 0;
  Size sweeps_made_ = 0;

  std::vector<SmallMatrix> grams_;
  std::vector<Size> clipped_;
  SmallMatrix before_, after_, partial_, product_, normal_, inverse_, rows_, slopes_, steps_;
  SmallMatrix coupling_, thresholds_, targets_, columns_;  // for HALS
};

}  // namespace tensketch
