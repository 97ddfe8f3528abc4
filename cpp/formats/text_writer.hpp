#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "base/team.hpp"
#include "base/views.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// A line for each entry: indices from `base`, then the shortest digits that read back exactly.
// `coords` has a row of zero-based indices for each mode.
std::string format_entries(const Coo& coo, Range entries, std::int64_t base, Team& team);
std::string format_entries(Matrix<const std::int64_t> coords, std::span<const double> values,
                           std::int64_t base, Team& team);

}  // namespace tensketch
