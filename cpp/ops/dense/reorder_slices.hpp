// Reordering the slices of a dense array in place.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"

namespace tensketch {

// For cells of the shape (any, length(order), after), slice i becomes signs[i] times the old slice
// order[i]. A slice that stays as it is costs nothing.
template <class T>
void reorder_slices(std::span<T> cells, Size after, std::span<const std::int64_t> order,
                    std::span<const double> signs, Team& team);

}  // namespace tensketch
