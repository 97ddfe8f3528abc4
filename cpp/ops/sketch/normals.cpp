#include "ops/sketch/normals.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "kernels/dispatch.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

constexpr Size kNormalsPerBlock = 16384;

constexpr Size kPairsPerBatch = 256;

// The same few pairs of columns, for as many rows at a time as fill a batch.
void fill_pairs(RandomStream random, std::span<const std::int64_t> rows, Range block, Range pairs,
                Size first_col, Matrix<double> out) {
  std::array<std::uint64_t, kPairsPerBatch> seeds{}, streams{}, indices{};
  std::array<double, kPairsPerBatch> firsts, seconds;
  std::array<double, 2 * kPairsPerBatch> mixed;
  const Size width = pairs.size();
  const Size step = std::min(kPairsPerBatch / width, block.size());
  for (Size i = 0; i < step; ++i)
    std::iota(&indices[i * width], &indices[i * width] + width, pairs.begin);
  const Range cols{std::max(2 * pairs.begin, first_col),
                   std::min(2 * pairs.end, first_col + out.cols)};
  for (Size begin = block.begin; begin < block.end; begin += step) {
    const Size count = std::min(step, block.end - begin);
    for (Size i = 0; i < count; ++i) {
      // A row's index may need all 63 bits, so it picks a stream of its own.
      const auto key = random(rows[begin + i]);
      std::fill_n(&seeds[i * width], width, key[0]);
      std::fill_n(&streams[i * width], width, key[1]);
    }
    active_kernels().normal_pairs({.count = count * width,
                                   .seeds = seeds.data(),
                                   .streams = streams.data(),
                                   .indices = indices.data(),
                                   .firsts = firsts.data(),
                                   .seconds = seconds.data()});
    for (Size i = 0; i < count * width; ++i) {
      mixed[2 * i] = firsts[i];
      mixed[2 * i + 1] = seconds[i];
    }
    copy_rows(count, cols.size(), mixed.data() + cols.begin - 2 * pairs.begin, 2 * width,
              out.row(begin) + cols.begin - first_col, out.cols);
  }
}

}  // namespace

void fill_normal_rows(RandomStream random, std::span<const std::int64_t> rows, Size first_col,
                      Matrix<double> out, Team& team) {
  const Size grain = ceil_div(kNormalsPerBlock, std::max<Size>(out.cols, 1));
  const Size end = ceil_div(first_col + out.cols, 2);
  team.share_blocks(out.cols > 0 ? out.rows : 0, grain, [&](Range block) {
    for (Size pair = first_col / 2; pair < end; pair += kPairsPerBatch) {
      fill_pairs(random, rows, block, {pair, std::min(pair + kPairsPerBatch, end)}, first_col, out);
    }
  });
}

}  // namespace tensketch
