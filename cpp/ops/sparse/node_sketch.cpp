#include "ops/sparse/node_sketch.hpp"

#include <algorithm>
#include <array>
#include <cstdint>

#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

namespace {

constexpr Size kBatch = 512;
// A row is fetched this many entries before it is needed.
constexpr Size kAhead = 16;
constexpr Size kLineNumbers = 8;

struct Addition {
  double* to;
  const double* from;
  double weight;
};

// Neighbouring rows may share a cache line, so they go to one part in runs.
Size owner_of(Id row, Size parts) {
  const Id mixed = (row >> 4) * 0x9E3779B1U;
  return static_cast<Size>((std::uint64_t{mixed} * static_cast<std::uint64_t>(parts)) >> 32);
}

// Each entry's row of the sketch, with its sign on top.
void find_rows(const std::vector<SketchAxis>& axes, Range batch, SignedBucket* __restrict rows) {
  std::fill_n(rows, batch.size(), 0);
  for (const auto& axis : axes) {
    const SignedBucket* __restrict cells = axis.cells.data() + batch.begin;
    const auto side = static_cast<Id>(axis.length);
    const auto offset = static_cast<Id>(axis.offset);
    bool is_outside = false;
    for (Size i = 0; i < batch.size(); ++i) {
      is_outside |= offset + bucket_of(cells[i]) >= side;
      rows[i] = (bucket_of(rows[i]) * side + offset + (rows[i] & kNegative)) + cells[i];
    }
    require(!is_outside, "a cell is out of range");
  }
}

void add_all(std::span<const Addition> additions, Size span) {
  const Size count = length(additions);
  for (Size i = -kAhead; i < count; ++i) {
    if (i + kAhead < count) {
      const auto& next = additions[i + kAhead];
      for (Size at = 0; at < span; at += kLineNumbers) __builtin_prefetch(next.to + at, 1);
      __builtin_prefetch(next.to + span - 1, 1);
      __builtin_prefetch(next.from);
      __builtin_prefetch(next.from + span - 1);
    }
    if (i < 0) continue;
    double* __restrict to = additions[i].to;
    const double* __restrict from = additions[i].from;
    const double weight = additions[i].weight;
    for (Size j = 0; j < span; ++j) to[j] += weight * from[j];
  }
}

}  // namespace

template <class V>
void add_to_rows(std::span<const V> values, double scale, const std::vector<SketchAxis>& axes,
                 const EntryVectors<double>& band, std::span<const Id> starts, Matrix<double> out,
                 Team& team) {
  const Size count = length(values);
  const Size span = band.table.cols;
  Size rows = 1;
  for (const auto& axis : axes) {
    require(length(axis.cells) == count && axis.offset >= 0 && axis.offset < axis.length &&
                axis.length <= kMaxBuckets && rows <= kMaxBuckets,
            "an axis does not match");
    rows *= axis.length;
  }
  require(rows == out.rows && rows < Size{kNegative} && band.rows != nullptr && span > 0 &&
              !starts.empty() && length(starts) <= band.table.rows &&
              std::ranges::max(starts) + span <= out.cols,
          "the sketch does not match");
  const auto runs = (std::uint64_t{starts.size()} << 32) / band.table.rows;
  const Size parts = team.parts(count, kEntryGrain);
  team.run(parts, [&](Size part) {
    std::array<SignedBucket, kBatch> places{};
    std::array<Id, kBatch> chosen{};
    std::array<Addition, kBatch> additions{};
    for (Size begin = 0; begin < count; begin += kBatch) {
      const Range batch{begin, std::min(begin + kBatch, count)};
      find_rows(axes, batch, places.data());
      Size mine = 0;
      for (Size i = 0; i < batch.size(); ++i) {
        chosen[mine] = static_cast<Id>(i);
        mine += static_cast<Size>(owner_of(bucket_of(places[i]), parts) == part);
      }
      for (Size n = 0; n < mine; ++n) {
        const Size i = chosen[n];
        const SignedBucket cell = band.rows[begin + i];
        require(bucket_of(cell) < band.table.rows, "a row is out of range");
        additions[n] = {out.row(bucket_of(places[i])) + starts[(bucket_of(cell) * runs) >> 32],
                        band.row(cell), scale * values[begin + i] * sign_of(cell ^ places[i])};
      }
      add_all({additions.data(), static_cast<std::size_t>(mine)}, span);
      if (begin % kEntryGrain == 0) team.checkpoint();
    }
  });
}

void hash_differences(const SignedHash& hash, std::span<const Id> totals, std::span<const Id> parts,
                      std::span<SignedBucket> out, Team& team) {
  require(totals.size() == out.size() && parts.size() == out.size(), "the keys do not match");
  team.share_blocks(length(out), kEntryGrain, [&](Range block) {
    std::array<std::int64_t, kBatch> keys{};
    for (Size begin = block.begin; begin < block.end; begin += kBatch) {
      const Size count = std::min(kBatch, block.end - begin);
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

template void add_to_rows(std::span<const float>, double, const std::vector<SketchAxis>&,
                          const EntryVectors<double>&, std::span<const Id>, Matrix<double>, Team&);
template void add_to_rows(std::span<const double>, double, const std::vector<SketchAxis>&,
                          const EntryVectors<double>&, std::span<const Id>, Matrix<double>, Team&);

}  // namespace tensketch
