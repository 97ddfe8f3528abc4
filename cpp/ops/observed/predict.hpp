// A model's values at observed cells, and the gradient of its squared error there.
#pragma once

#include <span>
#include <vector>

#include "ops/observed/design.hpp"

namespace tensketch {

// out[e] = the sum over r of weights[r] times the factors' entries.
template <class T>
void predict_cp(const IdColumns& columns, const std::vector<PaddedMatrix<T>>& factors,
                std::span<const double> weights, std::span<double> out, Team& team);

// With P the map from a core to its predictions, sets gradient = P'(data_weight * x - P core) and
// returns the squared norm of that difference.
double core_gradient(const SliceLists& lists, const OrderedTucker& model, double data_weight,
                     Matrix<double> gradient, Team& team);

}  // namespace tensketch
