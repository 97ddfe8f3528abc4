// Least squares under an order, by pooling adjacent violators. Both take linear time.
#pragma once

#include <span>

namespace tensketch {

// The nearest sequence that never falls.
void fit_rising(std::span<const double> values, std::span<double> out);

// The nearest one that rises and then falls (Stout, "Unimodal Regression via Prefix Isotonic
// Regression").
void fit_unimodal(std::span<const double> values, std::span<double> out);

}  // namespace tensketch
