// Observations, listed slice by slice. Zeros and repeats are entries like any other.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"

namespace tensketch {

using IdColumns = std::vector<std::span<const Id>>;

struct SliceLists {
  Size mode = 0;
  std::vector<Size> extents;
  Buffer<Size> starts;          // slice i has the entries from starts[i] up to starts[i + 1]
  std::vector<Buffer<Id>> ids;  // per mode, and empty for `mode` itself
  Buffer<double> values;
  Buffer<double> weights;  // empty if all are 1

  [[nodiscard]] Size order() const { return length(extents); }
  [[nodiscard]] Size slices() const { return extents[mode]; }
  [[nodiscard]] Size nnz() const { return values.size(); }
  [[nodiscard]] Range entries(Size slice) const { return {starts[slice], starts[slice + 1]}; }
};

// Refuses columns that have not `count` ids each, or an id outside its mode.
void check_ids(const IdColumns& columns, std::span<const Size> extents, Size count, Team& team);

// A counting sort of the entries whose flag is set, or of all if there are no flags. Each slice
// keeps its entries in their given order, and the values are multiplied by `scale`.
template <class T>
SliceLists list_by_slice(const IdColumns& columns, const std::vector<Size>& extents,
                         std::span<const T> values, std::span<const double> weights,
                         std::span<const bool> keep, Size mode, double scale, Team& team);

}  // namespace tensketch
