#include "ops/trains/core_sketch.hpp"

#include <algorithm>
#include <array>
#include <vector>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

constexpr Size kBucketsAtOnce = 64;  // the rows that go to the kernel at once

// The signed sum of the rows in each bucket that has any. The buckets rise.
struct BucketRows {
  std::vector<Id> buckets;
  std::vector<double> rows;

  BucketRows(Matrix<const double> matrix, std::span<const SignedBucket> cells, Size size) {
    std::vector<Size> places(size);
    for (const SignedBucket cell : cells) {
      require(bucket_of(cell) < size, "a bucket is out of range");
      places[bucket_of(cell)] = 1;
    }
    for (Size bucket = 0; bucket < size; ++bucket) {
      if (places[bucket] == 0) continue;
      places[bucket] = length(buckets);
      buckets.push_back(static_cast<Id>(bucket));
    }
    rows.resize(length(buckets) * matrix.cols + kernels<double>().lanes);
    for (Size i = 0; i < matrix.rows; ++i) {
      double* __restrict sum = rows.data() + places[bucket_of(cells[i])] * matrix.cols;
      const double sign = sign_of(cells[i]);
      for (Size j = 0; j < matrix.cols; ++j) sum[j] += sign * matrix.row(i)[j];
    }
  }
};

}  // namespace

void sketch_core(Core<const double> core, std::span<const SignedBucket> own,
                 Matrix<const double> below, std::span<const SignedBucket> cells,
                 Matrix<double> out, Team& team) {
  require(length(own) == core.side && length(cells) == below.rows && below.cols == core.left &&
              out.cols == core.right,
          "the hash does not match the core");
  const BucketRows slices({core.data, core.side, core.left * core.right}, own, out.rows);
  const BucketRows rows(below, cells, out.rows);
  const Size width = padded<double>(out.cols);
  const Size count = length(rows.buckets);
  const Size slice_count = length(slices.buckets);
  const Size tasks = ceil_div(count, kBucketsAtOnce) * slice_count;
  const Size work = slice_count * count * core.left * width;
  const Size parts = std::min(team.parts(work, tuning::kMinFlopsPerThread),
                              affordable_copies(out.rows * width * Size{sizeof(double)}, 0));
  std::vector<Buffer<double>> sums(parts);
  team.run(parts, [&](Size part) {
    sums[part] = Buffer<double>(out.rows * width, 0);
    const std::array<Id, kBucketsAtOnce> one_matrix{};
    std::array<Id, kBucketsAtOnce> targets{};
    const Range mine = Range{0, tasks}.portion(part, parts);
    for (Size task = mine.begin; task < mine.end; ++task) {
      const Size first = task / slice_count * kBucketsAtOnce;
      const Size slice = task % slice_count;
      const Size taken = std::min(kBucketsAtOnce, count - first);
      const Id shift = slices.buckets[slice];
      for (Size b = 0; b < taken; ++b) {
        targets[b] = combine(shift, rows.buckets[first + b], static_cast<Id>(out.rows));
      }
      kernels<double>().row_products(
          {.count = taken,
           .rows = rows.rows.data() + first * core.left,
           .row_stride = core.left,
           .row_ids = nullptr,
           .matrices = slices.rows.data() + slice * core.left * core.right,
           .matrix_stride = 0,
           .parents = one_matrix.data(),
           .depth = core.left,
           .width = core.right,
           .out = sums[part].data(),
           .out_stride = width,
           .out_ids = targets.data()});
      if (task % kBucketsAtOnce == 0) team.checkpoint();
    }
  });
  sum_copies(sums, width, out, team);
}

}  // namespace tensketch
