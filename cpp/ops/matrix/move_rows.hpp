// Moving chosen rows between tall matrices, whose rows may be padded.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "ops/matrix/columns.hpp"

namespace tensketch {

// Without them, the rows are taken in order.
using RowNumbers = std::optional<std::span<const std::int32_t>>;

template <class T>
struct RowMove {
  SpacedRows<T> from;
  RowNumbers taken;
  T* to;
  Size to_rows;
  Size to_stride;
  RowNumbers places;  // which must differ from each other
  bool adds;
};

// to[places[i]] (+)= from[taken[i]]. Rows that are set get their padding cleared.
template <class T>
void move_rows(const RowMove<T>& move, Team& team);

}  // namespace tensketch
