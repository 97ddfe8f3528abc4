#pragma once

#include <vector>

#include "base/careful_sum.hpp"
#include "base/team.hpp"
#include "formats/dense.hpp"

namespace tensketch {

struct Magnitudes {
  double largest;
  double sum_of_squares;  // not finite if an entry is not, or if the squares overflow
};

// Measures scale times some tiles of an array. Each thread needs its own.
class alignas(64) Meter {
 public:
  void add(const DenseView& view, const Tile& tile, double scale);
  void add(Size count, const double* values);
  friend Magnitudes total_of(const std::vector<Meter>& meters);

 private:
  CarefulSum squares_;
  double largest_ = 0;
};

Magnitudes total_of(const std::vector<Meter>& meters);

// Of scale times the array, in one pass.
Magnitudes measure_dense(const DenseView& view, double scale, Team& team);

}  // namespace tensketch
