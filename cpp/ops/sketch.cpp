#include "ops/sketch.hpp"

#include <algorithm>
#include <array>

#include "base/errors.hpp"
#include "ops/padded.hpp"

namespace tensketch {

namespace {

constexpr Size kHashGrain = 1024;

void check_hash(const Coo& coo, const TensorHash& hash) {
  require(hash.size > 0 && hash.size <= kMaxBuckets && hash.modes.size() == hash.tables.size(),
          "the hash is malformed");
  for (Size i = 0; i < length(hash.modes); ++i) {
    const Size mode = hash.modes[i];
    require(mode >= 0 && mode < coo.order() && length(hash.tables[i]) == coo.extent(mode),
            "a hash table does not match its mode");
    SignedBucket largest = 0;
    for (const SignedBucket cell : hash.tables[i]) largest = std::max(largest, cell & ~kNegative);
    require(largest < hash.size, "a bucket is out of range");
  }
}

// The buckets and signed values of at most kHashGrain entries.
template <class T>
void hash_entries(const Coo& coo, const TensorHash& hash, Range block, double scale,
                  Id* __restrict buckets, T* __restrict values) {
  const auto size = static_cast<SignedBucket>(hash.size);
  std::fill_n(buckets, block.size(), 0);
  for (Size i = 0; i < length(hash.modes); ++i) {
    const Id* ids = coo.ids[hash.modes[i]].data() + block.begin;
    const SignedBucket* table = hash.tables[i].data();
    for (Size e = 0; e < block.size(); ++e) {
      // Buckets are below 2^30, so the sum never carries into the sign, and signs add modulo 2.
      const SignedBucket sum = buckets[e] + table[ids[e]];
      buckets[e] = sum - ((sum & ~kNegative) >= size ? size : 0);
    }
  }
  load_values(coo.values, block, scale, values);
  for (Size e = 0; e < block.size(); ++e) {
    values[e] *= static_cast<T>(1 - 2 * static_cast<int>(buckets[e] >> 31));
    buckets[e] &= ~kNegative;
  }
}

}  // namespace

template <class T>
void sketch_times(const Coo& coo, const TensorHash& hash, Size mode, double scale,
                  Matrix<const T> matrix, Matrix<T> out, Team& team) {
  check_hash(coo, hash);
  require(mode >= 0 && mode < coo.order() && out.rows == coo.extent(mode) &&
              matrix.rows == hash.size && matrix.cols == out.cols,
          "the matrices do not match the sketch");
  const Size width = padded<T>(out.cols);
  const Buffer<T> rows = pad_rows(matrix, team);
  const Size parts = std::min(team.parts(coo.nnz(), kEntryGrain),
                              affordable_copies(out.rows * width * Size{sizeof(T)}, coo.nnz()));
  std::vector<Buffer<T>> copies(parts);
  team.run(parts, [&](Size part) {
    copies[part] = Buffer<T>(out.rows * width, 0);
    std::array<Id, kHashGrain> buckets;
    std::array<T, kHashGrain> values;
    const Range mine = Range{0, coo.nnz()}.piece(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kHashGrain) {
      const Range block{begin, std::min(begin + kHashGrain, mine.end)};
      hash_entries(coo, hash, block, scale, buckets.data(), values.data());
      kernels<T>().add_scaled_rows(block.size(), values.data(), buckets.data(),
                                   coo.ids[mode].data() + begin, rows.data(), width,
                                   copies[part].data());
      team.checkpoint();
    }
  });
  sum_copies(copies, width, out, team);
}

template void sketch_times(const Coo&, const TensorHash&, Size, double, Matrix<const float>,
                           Matrix<float>, Team&);
template void sketch_times(const Coo&, const TensorHash&, Size, double, Matrix<const double>,
                           Matrix<double>, Team&);

}  // namespace tensketch
