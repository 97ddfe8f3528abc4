// TensorSketch of a sparse tensor's unfoldings, straight from its coordinates.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "formats/coo.hpp"
#include "ops/sketch/tensor_hash.hpp"

namespace tensketch {

// Where the slices of a mode that is not sketched go in a dense result.
struct Placement {
  Size mode;
  std::span<const std::int64_t> offsets;
};

// Checks the placements, and returns the most that an entry's offsets can sum to.
Size largest_offset(const Coo& coo, const std::vector<Placement>& kept);

void add_offsets(const Coo& coo, const std::vector<Placement>& kept, Range block, Size* places);

// Adds each entry to out[bucket + the offsets of its slices].
void sketch_to_dense(const Coo& coo, const TensorHash& hash, const std::vector<Placement>& kept,
                     double scale, std::span<double> out, Team& team);

// Each entry's bucket and signed value.
void hash_all_entries(const Coo& coo, const TensorHash& hash, Id* buckets, double* values,
                      Team& team);

// out = B M, or B' M if `transposed`, where B has a row for each slice of `mode`, and a column for
// each bucket of the sketch of the other modes. B is not formed.
template <class T>
void sketch_times(const Coo& coo, const TensorHash& hash, Size mode, bool transposed, double scale,
                  Matrix<const T> matrix, Matrix<T> out, Team& team);

}  // namespace tensketch
