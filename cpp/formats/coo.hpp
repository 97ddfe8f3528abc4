// Sparse tensors as coordinate lists.
#pragma once

#include <cstdint>
#include <limits>
#include <span>
#include <variant>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

constexpr Size kMaxEntries = std::numeric_limits<std::int32_t>::max();
constexpr Size kMaxOrder = 255;  // the most modes of a tensor

// Entries per block in a plain pass over the non-zeros.
constexpr Size kEntryGrain = Size{1} << 15;

using Values = std::variant<Buffer<float>, Buffer<double>>;

// Modes are numbered by their non-empty slices only, so nothing here grows with a side.
struct Coo {
  std::vector<Buffer<std::int64_t>> slices;  // per mode, the rising indices of those slices
  std::vector<Buffer<Id>> ids;               // per mode, each entry's position in `slices`
  Values values;

  [[nodiscard]] Size order() const { return length(ids); }
  [[nodiscard]] Size extent(Size mode) const { return slices[mode].size(); }
  [[nodiscard]] std::vector<Size> extents() const {
    std::vector<Size> all(order());
    for (Size mode = 0; mode < order(); ++mode) all[mode] = extent(mode);
    return all;
  }
  [[nodiscard]] Size nnz() const {
    return std::visit([](const auto& buffer) { return buffer.size(); }, values);
  }
};

// Sorts the entries, sums repeats and drops zeros.
void canonicalize(Coo& coo, Team& team);

// The entries whose mark is `least` or more. The slices stay as they are.
template <class Mark>
Coo keep_entries(const Coo& coo, std::span<const Mark> marks, Mark least, Team& team);

// Renumbers a mode whose ids are below `bound`, and returns the old ids that were in use.
Buffer<std::int64_t> renumber(Buffer<Id>& ids, Size bound, Team& team);

// The same entries, numbered among more slices. Those of each mode must rise, and include its own.
Coo among_slices(const Coo& coo, const std::vector<std::span<const std::int64_t>>& slices,
                 Team& team);

void drop_empty_slices(Coo& coo, Team& team);

}  // namespace tensketch
