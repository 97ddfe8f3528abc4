#include "ops/sketch/sketch.hpp"

#include <algorithm>
#include <array>

#include "ops/common/load_values.hpp"
#include "ops/common/padded.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

namespace {

void hash_cells(const Coo& coo, const TensorHash& hash, Range block, SignedBucket* cells) {
  std::fill_n(cells, block.size(), 0);
  std::array<Id, kScatterGrain> spare;
  for (Size i = 0; i < length(hash.modes); i += 2) {
    const Size last = std::min(i + 1, length(hash.modes) - 1);
    const std::array<const Id*, 2> ids{coo.ids[hash.modes[i]].data() + block.begin,
                                       coo.ids[hash.modes[last]].data() + block.begin};
    const std::array tables{hash.tables[i].data(), hash.tables[last].data()};
    kernels<double>().add_cells(block.size(), last - i + 1, ids.data(), tables.data(),
                                static_cast<Id>(hash.size), spare.data(), cells);
  }
}

// The buckets and signed values of a block of entries.
template <class T>
void hash_entries(const Coo& coo, const TensorHash& hash, Range block, double scale, Id* buckets,
                  T* values) {
  hash_cells(coo, hash, block, buckets);
  load_values(coo.values, block, scale, values);
  kernels<T>().apply_signs(block.size(), buckets, values);
}

// A phase is a bucket as a 32-bit fraction of the size, with the sign in its lowest bit. Phases add
// with no test for wrapping. Each is rounded by up to 2, which must stay within half a bucket.
bool suits_phases(const TensorHash& hash) {
  const Size modes = length(hash.modes);
  return modes > 0 && modes <= kMostPhaseModes && (2 * modes + 2) * hash.size <= Size{1} << 31;
}

void sketch_by_phases(const Coo& coo, const TensorHash& hash, double scale, Matrix<double> out,
                      Team& team) {
  const Size modes = length(hash.modes);
  std::array<Size, kMostPhaseModes + 1> starts{};
  for (Size m = 0; m < modes; ++m) starts[m + 1] = starts[m] + length(hash.tables[m]);
  const Buffer<Id> phases(starts[modes]);
  std::array<const Id*, kMostPhaseModes> tables{};
  for (Size m = 0; m < modes; ++m) {
    Id* table = phases.data() + starts[m];
    const auto half_a_bucket = static_cast<Id>(m == 0 ? (Size{1} << 30) / hash.size : 0);
    team.share_blocks(length(hash.tables[m]), kCopyGrain, [&](Range block) {
      kernels<double>().cells_to_phases(block.size(), hash.tables[m].data() + block.begin,
                                        static_cast<Id>(hash.size), half_a_bucket,
                                        table + block.begin);
    });
    tables[m] = table;
  }
  scatter_entries<double, kEntryGrain>(coo.nnz(), 1, out, team, [&](Range block, double* sums) {
    std::array<const Id*, kMostPhaseModes> ids{};
    for (Size m = 0; m < modes; ++m) ids[m] = coo.ids[hash.modes[m]].data() + block.begin;
    std::visit(
        [&]<class T>(const Buffer<T>& values) {
          kernels<T>().add_to_buckets({.count = block.size(),
                                       .modes = modes,
                                       .ids = ids.data(),
                                       .phases = tables.data(),
                                       .is_sorted = hash.modes[0] == 0,
                                       .size = hash.size,
                                       .values = values.data() + block.begin,
                                       .scale = scale,
                                       .sums = sums});
        },
        coo.values);
  });
}

}  // namespace

Size largest_offset(const Coo& coo, const std::vector<Placement>& kept) {
  Size total = 0;
  for (const auto& [mode, offsets] : kept) {
    require(mode >= 0 && mode < coo.order() && length(offsets) == coo.extent(mode),
            "the offsets do not match their mode");
    if (offsets.empty()) continue;
    const auto [least, most] = std::ranges::minmax(offsets);
    require(least >= 0 && most < Size{1} << 48, "an offset is out of range");
    total += most;
  }
  return total;
}

void add_offsets(const Coo& coo, const std::vector<Placement>& kept, Range block, Size* places) {
  for (const auto& [mode, offsets] : kept) {
    const Id* ids = coo.ids[mode].data() + block.begin;
    for (Size e = 0; e < block.size(); ++e) places[e] += offsets[ids[e]];
  }
}

void sketch_to_dense(const Coo& coo, const TensorHash& hash, const std::vector<Placement>& kept,
                     double scale, std::span<double> out, Team& team) {
  hash.check(coo.extents());
  require(largest_offset(coo, kept) + hash.size <= length(out), "the result is too small");
  const Matrix<double> column{out.data(), length(out), 1};
  if (kept.empty() && suits_phases(hash)) {
    sketch_by_phases(coo, hash, scale, column, team);
    return;
  }
  const auto add = [&](Range block, double* sums) {
    std::array<Id, kScatterGrain> buckets;
    std::array<double, kScatterGrain> values;
    hash_entries(coo, hash, block, scale, buckets.data(), values.data());
    std::array<Size, kScatterGrain> places;
    std::copy_n(buckets.begin(), block.size(), places.begin());
    add_offsets(coo, kept, block, places.data());
    for (Size e = 0; e < block.size(); ++e) sums[places[e]] += values[e];
  };
  scatter_entries(coo.nnz(), 1, column, team, add);
}

void hash_all_entries(const Coo& coo, const TensorHash& hash, Id* buckets, double* values,
                      Team& team) {
  hash.check(coo.extents());
  team.share_blocks(coo.nnz(), kScatterGrain, [&](Range block) {
    hash_entries(coo, hash, block, 1.0, buckets + block.begin, values + block.begin);
  });
}

template <class T>
void sketch_times(const Coo& coo, const TensorHash& hash, Size mode, bool transposed, double scale,
                  Matrix<const T> matrix, Matrix<T> out, Team& team) {
  hash.check(coo.extents());
  require(mode >= 0 && mode < coo.order() && matrix.cols == out.cols &&
              (transposed ? matrix.rows : out.rows) == coo.extent(mode) &&
              (transposed ? out.rows : matrix.rows) == hash.size,
          "the matrices do not match the sketch");
  const Size width = snug<T>(out.cols);
  const Buffer<T> rows = pad_rows(matrix, width, team);
  scatter_entries(coo.nnz(), width, out, team, [&](Range block, T* sums) {
    std::array<Id, kScatterGrain> buckets;
    std::array<T, kScatterGrain> values;
    hash_entries(coo, hash, block, scale, buckets.data(), values.data());
    const Id* ids = coo.ids[mode].data() + block.begin;
    kernels_for<T>(width).add_scaled_rows(
        block.size(), values.data(), transposed ? ids : buckets.data(),
        transposed ? buckets.data() : ids, rows.data(), width, sums);
  });
}

template void sketch_times(const Coo&, const TensorHash&, Size, bool, double, Matrix<const float>,
                           Matrix<float>, Team&);
template void sketch_times(const Coo&, const TensorHash&, Size, bool, double, Matrix<const double>,
                           Matrix<double>, Team&);

}  // namespace tensketch
