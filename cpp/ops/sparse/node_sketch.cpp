#include "ops/sparse/node_sketch.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <numeric>
#include <tuple>
#include <type_traits>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

namespace {

constexpr Size kHashBatch = 1024;

// Neighbouring rows may share a cache line, so they go to one part in runs.
Size owner_of(Id row, Size parts) {
  const Id mixed = (row >> 4) * 0x9E3779B1U;
  return static_cast<Size>((std::uint64_t{mixed} * static_cast<std::uint64_t>(parts)) >> 32);
}

// Each entry's row of the sketch, with its sign on top. The axes' weights multiply `numbers`.
void find_rows(const std::vector<SketchAxis>& axes, Range batch, SignedBucket* __restrict rows,
               double* __restrict numbers) {
  std::array<SignedBucket, kHashBatch> moved;
  std::fill_n(rows, batch.size(), 0);
  for (const auto& axis : axes) {
    const SignedBucket* cells = axis.cells.data() + batch.begin;
    if (!axis.targets.empty()) {
      for (Size i = 0; i < batch.size(); ++i) {
        const Id bucket = bucket_of(cells[i]);
        require(bucket < axis.targets.size(), "a cell is out of range");
        moved[i] = axis.targets[bucket] ^ (cells[i] & kNegative);
        numbers[i] *= axis.weights[bucket];
      }
      cells = moved.data();
    }
    const auto side = static_cast<Id>(axis.length);
    const auto offset = static_cast<Id>(axis.offset);
    Id largest = 0;
    for (Size i = 0; i < batch.size(); ++i) {
      largest = std::max(largest, bucket_of(cells[i]));
      rows[i] = (bucket_of(rows[i]) * side + offset + (rows[i] & kNegative)) + cells[i];
    }
    require(offset + largest < side, "a cell is out of range");
  }
}

}  // namespace

template <class V, class T, class Sum>
void add_to_rows(std::span<const V> values, double scale, const std::vector<SketchAxis>& axes,
                 const EntryVectors<T>& band, std::span<const Id> starts, Matrix<Sum> out,
                 Team& team) {
  const Size count = length(values);
  const Size span = band.table.cols;
  Size rows = 1;
  for (const auto& axis : axes) {
    require(length(axis.cells) == count && axis.offset >= 0 && axis.offset < axis.length &&
                axis.length <= kMaxBuckets && rows <= kMaxBuckets &&
                axis.targets.size() == axis.weights.size(),
            "an axis does not match");
    rows *= axis.length;
  }
  require(rows == out.rows && rows < Size{kNegative} && span > 0 && !starts.empty() &&
              length(starts) <= band.table.rows && std::ranges::max(starts) + span <= out.cols,
          "the sketch does not match");
  const auto runs = (std::uint64_t{starts.size()} << 32) / band.table.rows;
  const Size parts = team.parts(count, kEntryGrain);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    std::array<SignedBucket, kHashBatch> places{};
    std::array<Id, kHashBatch> chosen{};
    std::array<double, kHashBatch> numbers{};
    std::array<Addition<T, Sum>, kHashBatch> additions{};
    // Copies, since a store to `additions` might change whatever is held by reference.
    const auto [from, to, step] = std::tuple(band, out, runs);
    const auto firsts = starts;
    const std::array scales{scale, -scale};
    std::iota(chosen.begin(), chosen.end(), 0);
    for (Size begin = 0; begin < count; begin += kHashBatch) {
      const Range batch{begin, std::min(begin + kHashBatch, count)};
      std::copy_n(values.data() + begin, batch.size(), numbers.data());
      find_rows(axes, batch, places.data(), numbers.data());
      Size mine = parts == 1 ? batch.size() : 0;
      for (Size i = 0; parts > 1 && i < batch.size(); ++i) {
        chosen[mine] = static_cast<Id>(i);
        mine += static_cast<Size>(owner_of(bucket_of(places[i]), parts) == part);
      }
      for (Size n = 0; n < mine; ++n) {
        const Size i = chosen[n];
        const SignedBucket cell =
            from.rows != nullptr ? from.rows[begin + i] : static_cast<SignedBucket>(begin + i);
        require(bucket_of(cell) < from.table.rows, "a row is out of range");
        additions[n] = {to.row(bucket_of(places[i])) + firsts[(bucket_of(cell) * step) >> 32],
                        from.row(cell),
                        static_cast<Sum>(numbers[i] * scales[(cell ^ places[i]) >> 31])};
      }
      if constexpr (std::is_same_v<T, Sum>) {
        kernels<T>().add_rows(mine, additions.data(), span);
      } else {
        kernels<T>().add_rows_to_doubles(mine, additions.data(), span);
      }
      if (begin % kEntryGrain == 0) team.checkpoint();
    }
  });
}

void hash_differences(const SignedHash& hash, std::span<const Id> totals, std::span<const Id> parts,
                      std::span<SignedBucket> out, Team& team) {
  require(totals.size() == out.size() && parts.size() == out.size(), "the keys do not match");
  team.share_blocks(length(out), kEntryGrain, [&](Range block) {
    std::array<std::int64_t, kHashBatch> keys{};
    for (Size begin = block.begin; begin < block.end; begin += kHashBatch) {
      const Size count = std::min(kHashBatch, block.end - begin);
      for (Size i = 0; i < count; ++i) {
        keys[i] = (totals[begin + i] - parts[begin + i]) & (kMaxBuckets - 1);
      }
      if (!active_kernels().hash_small_indices(hash.first_cubic(), hash.buckets(), count,
                                               keys.data(), out.data() + begin)) {
        for (Size i = 0; i < count; ++i) out[begin + i] = hash(keys[i]);
      }
    }
  });
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types
#define TENSKETCH_ADD(V, T, Sum)                                                        \
  template void add_to_rows(std::span<const V>, double, const std::vector<SketchAxis>&, \
                            const EntryVectors<T>&, std::span<const Id>, Matrix<Sum>, Team&)
// NOLINTEND(bugprone-macro-parentheses)
TENSKETCH_ADD(float, float, float);
TENSKETCH_ADD(float, float, double);
TENSKETCH_ADD(float, double, double);
TENSKETCH_ADD(double, float, float);
TENSKETCH_ADD(double, float, double);
TENSKETCH_ADD(double, double, double);

}  // namespace tensketch
