#include "ops/sketch.hpp"

#include <algorithm>
#include <array>

#include "ops/padded.hpp"
#include "ops/scatter.hpp"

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
  const auto add = [&](Range block, double* sums) {
    std::array<Id, kScatterGrain> buckets;
    if (kept.empty()) {
      hash_cells(coo, hash, block, buckets.data());
      std::visit(
          [&]<class T>(const Buffer<T>& values) {
            kernels<T>().add_to_buckets(block.size(), buckets.data(), values.data() + block.begin,
                                        scale, sums);
          },
          coo.values);
      return;
    }
    std::array<double, kScatterGrain> values;
    hash_entries(coo, hash, block, scale, buckets.data(), values.data());
    std::array<Size, kScatterGrain> places;
    std::copy_n(buckets.begin(), block.size(), places.begin());
    add_offsets(coo, kept, block, places.data());
    for (Size e = 0; e < block.size(); ++e) sums[places[e]] += values[e];
  };
  scatter_entries(coo.nnz(), 1, Matrix<double>{out.data(), length(out), 1}, team, add);
}

void hash_all_entries(const Coo& coo, const TensorHash& hash, Id* buckets, double* values,
                      Team& team) {
  hash.check(coo.extents());
  team.run_blocks(coo.nnz(), kScatterGrain, [&](Size, Range block) {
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
  const Size width = padded<T>(out.cols);
  const Buffer<T> rows = pad_rows(matrix, team);
  scatter_entries(coo.nnz(), width, out, team, [&](Range block, T* sums) {
    std::array<Id, kScatterGrain> buckets;
    std::array<T, kScatterGrain> values;
    hash_entries(coo, hash, block, scale, buckets.data(), values.data());
    const Id* ids = coo.ids[mode].data() + block.begin;
    kernels<T>().add_scaled_rows(block.size(), values.data(), transposed ? ids : buckets.data(),
                                 transposed ? buckets.data() : ids, rows.data(), width, sums);
  });
}

template void sketch_times(const Coo&, const TensorHash&, Size, bool, double, Matrix<const float>,
                           Matrix<float>, Team&);
template void sketch_times(const Coo&, const TensorHash&, Size, bool, double, Matrix<const double>,
                           Matrix<double>, Team&);

}  // namespace tensketch
