// The Gram matrix of some fibres of a dense array.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "formats/dense.hpp"

namespace tensketch {

// The fibres run along `axis`, and are numbered in the row-major order of the other axes.
void sampled_gram(const DenseView& view, Size axis, std::span<const std::int64_t> fibres,
                  double scale, Matrix<double> out, Team& team);

}  // namespace tensketch
