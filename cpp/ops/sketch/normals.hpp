// Gaussian matrices. An entry depends only on the stream and its own position.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "base/views.hpp"
#include "random/philox.hpp"

namespace tensketch {

// The given rows of an endless matrix of standard normals, from column `first_col` on.
void fill_normal_rows(RandomStream random, std::span<const std::int64_t> rows, Size first_col,
                      Matrix<double> out, Team& team);

}  // namespace tensketch
