// Copies entries from wherever they lie into a Coo, and checks them on the way.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// Writes a range of a column to `out`. May be called from several threads at once.
template <class T>
using ColumnReader = std::function<void(Range range, T* out)>;

struct EntryReaders {
  Size count;
  std::vector<ColumnReader<std::int64_t>> indices;
  std::vector<std::int64_t> sides;
  ColumnReader<double> values;
  bool is_float32;
};

// The result is in the order read, and may hold repeats and zeros.
Coo collect(const EntryReaders& entries, Team& team);

}  // namespace tensketch
