// Neumaier's compensated sum.
#pragma once

#include <cmath>
#include <vector>

namespace tensketch {

// Each has a cache line to itself, as threads keep one each.
struct alignas(64) CarefulSum {
  double sum = 0;
  double lost = 0;

  void add(double term) {
    const double next = sum + term;
    lost += std::abs(sum) >= std::abs(term) ? (sum - next) + term : (term - next) + sum;
    sum = next;
  }
};

inline double total_of(const std::vector<CarefulSum>& parts) {
  CarefulSum total;
  for (const auto& part : parts) {
    total.add(part.sum);
    total.add(part.lost);
  }
  return total.sum + total.lost;
}

}  // namespace tensketch
