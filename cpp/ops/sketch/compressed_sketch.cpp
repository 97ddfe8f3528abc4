#include "ops/sketch/compressed_sketch.hpp"

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

#include "formats/coo.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

// The entries for each line of the result, side by side, with repeats.
template <class Index, class T>
CompressedResult<Index, T> merge_lines(const Compressed<Index, T>& matrix, const TensorHash& hash,
                                       Team& team) {
  const auto cells = hash.tables[0];
  const Size nnz = matrix.starts.back();
  const Size parts = std::min(team.parts(length(cells), kEntryGrain),
                              affordable_copies(hash.size * Size{sizeof(Index)}, nnz));
  const Range lines{0, length(cells)};
  std::vector<std::vector<Index>> next(parts);
  team.run(parts, [&](Size part) {
    next[part].resize(hash.size);
    const Range mine = lines.portion(part, parts);
    for (Size line = mine.begin; line < mine.end; ++line) {
      next[part][bucket_of(cells[line])] += matrix.starts[line + 1] - matrix.starts[line];
    }
  });
  CompressedResult<Index, T> merged{Buffer<Index>(hash.size + 1, 0), Buffer<Index>(nnz),
                                    Buffer<T>(nnz)};
  for (Size bucket = 0; bucket < hash.size; ++bucket) {
    Index position = merged.starts[bucket];
    for (auto& counts : next) position += std::exchange(counts[bucket], position);
    merged.starts[bucket + 1] = position;
  }
  team.run(parts, [&](Size part) {
    Index* indices = merged.indices.data();
    T* values = merged.values.data();
    const Range mine = lines.portion(part, parts);
    for (Size line = mine.begin; line < mine.end; ++line) {
      const T sign = sign_of(cells[line]);
      Index& position = next[part][bucket_of(cells[line])];
      Index at = position;
      for (Index e = matrix.starts[line]; e < matrix.starts[line + 1]; ++e, ++at) {
        indices[at] = matrix.indices[e];
        values[at] = sign * matrix.values[e];
      }
      position = at;
      if (line % kEntryGrain == 0) team.checkpoint();
    }
  });
  return merged;
}

template <class Index, class T>
CompressedResult<Index, T> hash_indices(const Compressed<Index, T>& matrix, const TensorHash& hash,
                                        Team& team) {
  const Size nnz = matrix.starts.back();
  CompressedResult<Index, T> hashed{Buffer<Index>(length(matrix.starts)), Buffer<Index>(nnz),
                                    Buffer<T>(nnz)};
  std::ranges::copy(matrix.starts, hashed.starts.begin());
  team.share_blocks(nnz, kEntryGrain, [&](Range block) {
    for (Size e = block.begin; e < block.end; ++e) {
      const SignedBucket cell = hash.tables[0][matrix.indices[e]];
      hashed.indices[e] = static_cast<Index>(bucket_of(cell));
      hashed.values[e] = sign_of(cell) * matrix.values[e];
    }
  });
  return hashed;
}

// Sums the repeats of each line in a dense scratch line (Gustavson), and closes the gaps.
template <class Index, class T>
void sum_repeats(CompressedResult<Index, T>& matrix, Size line_length, Team& team) {
  const Size lines = matrix.starts.size() - 1;
  const Size nnz = matrix.starts[lines];
  const Size parts =
      std::min(team.parts(nnz, kEntryGrain), affordable_copies(line_length * 9, nnz));
  std::vector<Size> firsts(parts + 1, lines);
  for (Size part = 0; part < parts; ++part) {
    const auto* found = std::lower_bound(matrix.starts.begin(), matrix.starts.end() - 1,
                                         Range{0, nnz}.portion(part, parts).begin);
    firsts[part] = found - matrix.starts.begin();
  }
  const Buffer<Index> starts(lines + 1, 0);
  team.run(parts, [&](Size part) {
    std::vector<double> sums(line_length);
    std::vector<std::uint8_t> seen(line_length);
    Index* indices = matrix.indices.data();
    T* values = matrix.values.data();
    Index end = matrix.starts[firsts[part]];
    for (Size line = firsts[part]; line < firsts[part + 1]; ++line) {
      const Index begin = end;
      for (Index e = matrix.starts[line], last = matrix.starts[line + 1]; e < last; ++e) {
        const Index index = indices[e];
        sums[index] += values[e];
        indices[end] = index;
        end += 1 - std::exchange(seen[index], 1);
      }
      for (Index e = begin; e < end; ++e) {
        values[e] = static_cast<T>(std::exchange(sums[indices[e]], 0));
        seen[indices[e]] = 0;
      }
      starts[line + 1] = end - begin;
      if (line % 256 == 0) team.checkpoint();
    }
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (Size part = 1; part < parts; ++part) {
    const Size from = matrix.starts[firsts[part]];
    const Size to = starts[firsts[part]];
    const Size count = starts[firsts[part + 1]] - to;
    if (from == to) continue;
    std::copy_n(matrix.indices.data() + from, count, matrix.indices.data() + to);
    std::copy_n(matrix.values.data() + from, count, matrix.values.data() + to);
  }
  matrix.starts = starts;
  matrix.indices.shrink(starts[lines]);
  matrix.values.shrink(starts[lines]);
}

}  // namespace

template <class Index, class T>
void check_compressed(const Compressed<Index, T>& matrix, Team& team) {
  require(!matrix.starts.empty() && matrix.starts[0] == 0 &&
              std::ranges::is_sorted(matrix.starts) &&
              matrix.starts.back() <= std::min(length(matrix.indices), length(matrix.values)),
          "the sparse matrix's index pointers are malformed");
  team.share_blocks(matrix.starts.back(), kEntryGrain, [&](Range block) {
    Index least = 0;
    Index most = 0;
    for (Size e = block.begin; e < block.end; ++e) {
      least = std::min(least, matrix.indices[e]);
      most = std::max(most, matrix.indices[e]);
    }
    if (least < 0 || most >= matrix.line_length) {
      refuse("index ", least < 0 ? least : most, " in the sparse matrix is out of range");
    }
  });
}

template <class Index, class T>
CompressedResult<Index, T> sketch_compressed(const Compressed<Index, T>& matrix,
                                             const TensorHash& hash, Team& team) {
  check_compressed(matrix, team);
  hash.check({length(matrix.starts) - 1, matrix.line_length});
  require(hash.modes.size() == 1, "one mode of a matrix is sketched at a time");
  const bool by_lines = hash.modes[0] == 0;
  auto result = by_lines ? merge_lines(matrix, hash, team) : hash_indices(matrix, hash, team);
  sum_repeats(result, by_lines ? matrix.line_length : hash.size, team);
  return result;
}

#define TENSKETCH_INSTANTIATE(Index, T)                                              \
  template void check_compressed(const Compressed<Index, T>&, Team&);                \
  template CompressedResult<Index, T> sketch_compressed(const Compressed<Index, T>&, \
                                                        const TensorHash&, Team&)
TENSKETCH_INSTANTIATE(std::int32_t, float);
TENSKETCH_INSTANTIATE(std::int32_t, double);
TENSKETCH_INSTANTIATE(std::int64_t, float);
TENSKETCH_INSTANTIATE(std::int64_t, double);

}  // namespace tensketch
