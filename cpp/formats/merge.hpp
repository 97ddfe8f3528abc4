// Joining runs of sorted entries from several tensors, each of which numbers its own slices.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// For each mode, the rising indices of a tensor's non-empty slices.
using SliceIndices = std::vector<std::span<const std::int64_t>>;

// Some entries of one tensor, in its order.
template <class V>
struct SortedEntries {
  std::vector<std::span<const Id>> ids;
  std::span<const V> values;
};

// The sum of the tensors, built run by run, so that a run can be freed once it has been added.
class Merger {
 public:
  // `count` entries will be added in all.
  Merger(const std::vector<SliceIndices>& tensors, Size count, bool is_float32);

  // A run has entries of each tensor, which all follow those of the runs before it.
  template <class V>
  void add(const std::vector<std::vector<SortedEntries<V>>>& runs, Team& team);

  Coo finish(Team& team);

 private:
  Coo sum_;
  Size added_ = 0;
  std::vector<std::vector<Buffer<Id>>> new_ids_;  // by tensor and mode
};

// For each row of `coordinates`, how many entries come before it.
void find_positions(const Coo& coo, Matrix<const std::int64_t> coordinates,
                    std::span<std::int64_t> positions);

// The same entries, with other rising indices for their slices.
Coo with_slices(const Coo& coo, const SliceIndices& slices);

}  // namespace tensketch
