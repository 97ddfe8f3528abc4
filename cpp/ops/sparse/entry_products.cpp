#include "ops/sparse/entry_products.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <numeric>
#include <utility>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "formats/coo.hpp"

namespace tensketch {

namespace {

constexpr Size kBatch = 64;

void check_cells(std::span<const SignedBucket> cells, Size bound, Team& team) {
  team.share_blocks(length(cells), kEntryGrain, [&](Range block) {
    SignedBucket largest = 0;
    for (Size e = block.begin; e < block.end; ++e) largest = std::max(largest, bucket_of(cells[e]));
    require(largest < bound, "a row is out of range");
  });
}

// Returns the length of the Kronecker product.
template <class T>
Size check_vectors(const std::vector<EntryVectors<T>>& all, Size count, Team& team) {
  Size product = 1;
  for (const auto& [table, stride, rows, more_rows] : all) {
    require(rows != nullptr || table.rows == count, "a table needs a row for each entry");
    for (const SignedBucket* cells : {rows, more_rows}) {
      if (cells != nullptr) check_cells({cells, static_cast<std::size_t>(count)}, table.rows, team);
    }
    require(table.cols > 0 && !__builtin_mul_overflow(product, table.cols, &product),
            "the vectors are empty or too long");
  }
  return product;
}

// Adds each entry's second vector, times its weight, to rows that are `stride` apart.
template <class T>
void add_second_rows(const EntryVectors<T>& vectors, std::span<const Id> entries, const T* weights,
                     T* out, Size stride) {
  std::array<Addition<T, T>, kBatch> additions;
  for (Size i = 0; i < length(entries); ++i) {
    const SignedBucket cell = vectors.more_rows[entries[i]];
    const T weight = weights != nullptr ? weights[i] : 1;
    additions[i] = {out + i * stride, vectors.row(cell), weight * static_cast<T>(sign_of(cell))};
  }
  kernels<T>().add_rows(length(entries), additions.data(), vectors.table.cols);
}

// The entries of a group lie far apart, so what the next batch will read is fetched early.
template <class T>
void fetch_cells(const EntryVectors<T>& vectors, std::span<const Id> entries) {
  for (const SignedBucket* cells : {vectors.rows, vectors.more_rows}) {
    if (cells == nullptr) continue;
    for (const Id e : entries) __builtin_prefetch(cells + e);
  }
}

// Writes each entry's Kronecker product, times its weight, to rows that are `stride` apart.
template <class T>
void gather(std::span<const EntryVectors<T>> all, std::span<const Id> entries, const T* weights,
            T* out, Size stride) {
  std::array<const T*, kBatch> rows{};
  std::array<T, kBatch> signs{};
  std::vector<T> sums;
  const Size count = length(entries);
  for (Size i = 0; i < count; ++i) out[i * stride] = weights != nullptr ? weights[i] : 1;
  Size done = 1;
  for (const auto& vectors : all) {
    const auto& table = vectors.table;
    const SignedBucket* cells = vectors.rows;
    for (Size i = 0; i < count; ++i) {
      const SignedBucket cell = cells != nullptr ? cells[entries[i]] : entries[i];
      rows[i] = vectors.row(cell);
      signs[i] = static_cast<T>(sign_of(cell));
      __builtin_prefetch(rows[i]);
      __builtin_prefetch(rows[i] + table.cols - 1);
    }
    const bool has_two = vectors.more_rows != nullptr;
    const bool is_first = &vectors == all.data();
    if (has_two && !is_first) {  // the two rows are summed on the side
      sums.assign(count * table.cols, 1);
      kernels<T>().extend_kronecker(count, 1, table.cols, rows.data(), signs.data(), sums.data(),
                                    table.cols);
      add_second_rows<T>(vectors, entries, nullptr, sums.data(), table.cols);
      for (Size i = 0; i < count; ++i) rows[i] = sums.data() + i * table.cols;
      signs.fill(1);
    }
    kernels<T>().extend_kronecker(count, done, table.cols, rows.data(), signs.data(), out, stride);
    if (has_two && is_first) add_second_rows(vectors, entries, weights, out, stride);
    done *= table.cols;
  }
}

Size slice_at(const Groups& groups, Size position) {
  return std::upper_bound(groups.starts.begin(), groups.starts.end(), position) -
         groups.starts.begin() - 1;
}

std::span<const Id> batch_at(const Groups& groups, Size begin, Size end) {
  return {groups.entries.data() + begin, static_cast<std::size_t>(std::min(kBatch, end - begin))};
}

}  // namespace

Groups group_entries(std::span<const Id> ids, Size count, Size slices, Team& team) {
  require(count <= kMaxEntries && (ids.empty() ? slices == 1 || count == 0 : length(ids) == count),
          "the ids do not match");
  const Groups groups{slices, Buffer<Id>(count), Buffer<Id>(slices + 1)};
  const Size parts = std::min(team.parts(count, kEntryGrain), std::max<Size>(count / slices, 1));
  const Buffer<Id> places(parts * slices, 0);
  const auto each_entry = [&](const auto& visit) {
    team.run(parts, [&](Size part) {
      const Range mine = Range{0, count}.portion(part, parts);
      Id* own = places.data() + part * slices;
      for (Size e = mine.begin; e < mine.end; ++e) {
        const Id slice = ids.empty() ? 0 : ids[e];
        require(slice < slices, "a slice is out of range");
        visit(own[slice]++, e);
      }
    });
  };
  each_entry([](Id, Size) {});
  Id total = 0;
  for (Size slice = 0; slice < slices; ++slice) {
    groups.starts[slice] = total;
    for (Size part = 0; part < parts; ++part) {
      total += std::exchange(places[part * slices + slice], total);
    }
  }
  groups.starts[slices] = total;
  each_entry([&](Id place, Size e) { groups.entries[place] = static_cast<Id>(e); });
  return groups;
}

template <class T, class V>
PaddedMatrix<T> sum_outer_products(const Groups& groups, std::span<const V> values, double scale,
                                   const std::vector<EntryVectors<T>>& left,
                                   const EntryVectors<T>& right, Team& team) {
  const Size count = groups.entries.size();
  require(length(values) == count, "the values do not match");
  const Size depth = check_vectors(left, count, team);
  const Size width = padded<T>(check_vectors<T>({right}, count, team));
  const Size size = depth * width;
  const Buffer<T> out(groups.slices * size);
  fill_with_zeros<T>(out, team);
  // Threads write apart but for their first slice, which each sums on the side.
  const Size parts =
      team.fine_parts(count * (size + tuning::kNodeOverhead),
                      std::max(tuning::kMinFlopsPerThread, tuning::kWorkPerCopy * size));
  const Buffer<T> firsts(parts * size, 0);
  const Size stride = padded<T>(depth);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    const Range mine = Range{0, count}.portion(part, parts);
    const Buffer<T> lefts(kBatch * stride);
    const Buffer<T> rights(kBatch * width, 0);
    std::array<T, kBatch> weights{};
    std::array<Id, kBatch> numbers{};
    std::iota(numbers.begin(), numbers.end(), 0);
    const Size first = slice_at(groups, mine.begin);
    for (Size begin = mine.begin, slice = first; begin < mine.end; begin += kBatch) {
      const auto entries = batch_at(groups, begin, mine.end);
      for (Size i = 0; i < length(entries); ++i) {
        weights[i] = static_cast<T>(scale * values[entries[i]]);
      }
      gather<T>(left, entries, nullptr, lefts.data(), stride);
      gather<T>({&right, 1}, entries, weights.data(), rights.data(), width);
      if (begin + kBatch < mine.end) {
        const auto next = batch_at(groups, begin + kBatch, mine.end);
        for (const Id e : next) __builtin_prefetch(&values[e]);
        for (const auto& vectors : left) fetch_cells(vectors, next);
        fetch_cells(right, next);
      }
      for (Size done = 0; done < length(entries);) {
        while (groups.starts[slice + 1] <= begin + done) ++slice;
        const Size end = std::min(length(entries), groups.starts[slice + 1] - begin);
        const std::array<Id, 2> bounds{0, static_cast<Id>(end - done)};
        T* sums = slice == first ? firsts.data() + part * size : out.data() + slice * size;
        kernels<T>().outer_sums({.parents = 1,
                                 .bounds = bounds.data(),
                                 .continues = true,
                                 .ids = numbers.data(),
                                 .factor = lefts.data() + done * stride,
                                 .rank = depth,
                                 .factor_stride = stride,
                                 .vectors = rights.data() + done * width,
                                 .vector_stride = width,
                                 .width = width,
                                 .out = sums,
                                 .out_stride = 0});
        done = end;
      }
      team.checkpoint();
    }
  });
  for (Size part = 0; part < parts; ++part) {
    const Range mine = Range{0, count}.portion(part, parts);
    if (mine.size() == 0) continue;
    T* sums = out.data() + slice_at(groups, mine.begin) * size;
    for (Size i = 0; i < size; ++i) sums[i] += firsts[part * size + i];
  }
  return {out, out.data(), groups.slices * depth, right.table.cols};
}

template <class T>
void multiply_by_slices(const Groups& groups, const std::vector<EntryVectors<T>>& left,
                        const PaddedMatrix<T>& matrices, Matrix<T> out, Team& team) {
  const Size count = groups.entries.size();
  const Size depth = check_vectors(left, count, team);
  require(matrices.rows == groups.slices * depth && out.rows == count && out.cols == matrices.cols,
          "the matrices do not match");
  const Size width = padded<T>(out.cols);
  const Size stride = padded<T>(depth);
  const Size parts =
      team.fine_parts(count * (depth * width + tuning::kNodeOverhead), tuning::kMinFlopsPerThread);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    const Range mine = Range{0, count}.portion(part, parts);
    const Buffer<T> lefts(kBatch * stride);
    const Buffer<T> products(kBatch * width);
    std::array<Id, kBatch> slices{};
    for (Size begin = mine.begin, slice = slice_at(groups, begin); begin < mine.end;
         begin += kBatch) {
      const auto entries = batch_at(groups, begin, mine.end);
      for (Size i = 0; i < length(entries); ++i) {
        while (groups.starts[slice + 1] <= begin + i) ++slice;
        slices[i] = static_cast<Id>(slice);
        __builtin_prefetch(out.row(entries[i]), 1);
      }
      gather<T>(left, entries, nullptr, lefts.data(), stride);
      kernels<T>().row_products({.count = length(entries),
                                 .rows = lefts.data(),
                                 .row_stride = stride,
                                 .row_ids = nullptr,
                                 .matrices = matrices.data,
                                 .matrix_stride = depth * width,
                                 .parents = slices.data(),
                                 .depth = depth,
                                 .width = width,
                                 .out = products.data(),
                                 .out_stride = width,
                                 .out_ids = nullptr});
      for (Size i = 0; i < length(entries); ++i) {
        std::copy_n(products.data() + i * width, out.cols, out.row(entries[i]));
      }
      team.checkpoint();
    }
  });
}

void chain_cells(const std::vector<std::span<const SignedBucket>>& cells,
                 const std::vector<std::span<const SignedBucket>>& tables, Size size,
                 std::span<SignedBucket> out, Team& team) {
  require(cells.size() == tables.size() && size > 0 && size <= kMaxBuckets,
          "the hash is malformed");
  for (const auto& column : cells) require(column.size() == out.size(), "the cells do not match");
  team.share_blocks(length(out), kEntryGrain, [&](Range block) {
    // The check and the sum have loops of their own, which the look-ups would keep from vectors.
    constexpr Size kCellsAtOnce = 1024;
    const auto buckets = static_cast<SignedBucket>(size);
    std::array<SignedBucket, kCellsAtOnce> found{};
    for (Size begin = block.begin; begin < block.end; begin += kCellsAtOnce) {
      const Size count = std::min(kCellsAtOnce, block.end - begin);
      SignedBucket* __restrict sums = out.data() + begin;
      std::fill_n(sums, count, 0);
      for (Size j = 0; j < length(cells); ++j) {
        const SignedBucket* __restrict old = cells[j].data() + begin;
        const SignedBucket* __restrict table = tables[j].data();
        const auto last =
            static_cast<std::int32_t>(std::min(length(tables[j]), Size{kNegative}) - 1);
        std::int32_t signs = 0;
        for (Size i = 0; i < count; ++i) {
          signs |= last - static_cast<std::int32_t>(bucket_of(old[i]));
        }
        require(signs >= 0, "a cell is out of range");
        for (Size i = 0; i < count; ++i) found[i] = table[bucket_of(old[i])];
        for (Size i = 0; i < count; ++i) {
          sums[i] = combine(sums[i], found[i] ^ (old[i] & kNegative), buckets);
        }
      }
    }
  });
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types
#define TENSKETCH_SUMS(T, V)                                                             \
  template PaddedMatrix<T> sum_outer_products(const Groups&, std::span<const V>, double, \
                                              const std::vector<EntryVectors<T>>&,       \
                                              const EntryVectors<T>&, Team&)
// NOLINTEND(bugprone-macro-parentheses)
TENSKETCH_SUMS(float, float);
TENSKETCH_SUMS(float, double);
TENSKETCH_SUMS(double, float);
TENSKETCH_SUMS(double, double);
template void multiply_by_slices(const Groups&, const std::vector<EntryVectors<float>>&,
                                 const PaddedMatrix<float>&, Matrix<float>, Team&);
template void multiply_by_slices(const Groups&, const std::vector<EntryVectors<double>>&,
                                 const PaddedMatrix<double>&, Matrix<double>, Team&);

}  // namespace tensketch
