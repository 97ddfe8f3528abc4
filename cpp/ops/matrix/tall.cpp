#include "ops/matrix/tall.hpp"

#include <algorithm>
#include <array>
#include <functional>
#include <numeric>
#include <vector>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

using tuning::kTallRows;

Size parts_for(Size rows, Size flops_per_row, Team& team) {
  return std::min(team.parts(rows * flops_per_row, tuning::kMinFlopsPerThread),
                  std::max<Size>(rows / kTallRows, 1));
}

}  // namespace

template <class T>
void cross_product(SpacedRows<T> left, SpacedRows<T> right, Matrix<double> out, Team& team) {
  require(left.rows == right.rows && out.rows == left.cols && out.cols == right.cols,
          "the matrices do not match");
  if (out.size() == 0) return;
  const Size width = padded<T>(right.cols);
  const Size parts = parts_for(left.rows, left.cols * width, team);
  std::vector<Buffer<double>> sums(parts);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    sums[part] = Buffer<double>(left.cols * width, 0);
    const Buffer<T> product(left.cols * width);
    std::array<Id, kTallRows> ids{};
    std::iota(ids.begin(), ids.end(), 0);
    const Range mine = Range{0, left.rows}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kTallRows) {
      const Size rows = std::min(kTallRows, mine.end - begin);
      // Whole vectors are read from each row, which must not run off the end of the matrix.
      const bool at_end = (begin + rows - 1) * right.stride + width > right.reach(right.rows);
      const auto last = at_end ? with_overhang(right.row(begin), right.reach(rows)) : Buffer<T>();
      const std::array<Id, 2> bounds{0, static_cast<Id>(rows)};
      kernels<T>().outer_sums({.parents = 1,
                               .bounds = bounds.data(),
                               .continues = false,
                               .ids = ids.data(),
                               .factor = left.row(begin),
                               .rank = left.cols,
                               .factor_stride = left.stride,
                               .vectors = at_end ? last.data() : right.row(begin),
                               .vector_stride = right.stride,
                               .width = width,
                               .out = product.data(),
                               .out_stride = 0});
      double* sum = sums[part].data();
      for (Size i = 0; i < product.size(); ++i) sum[i] += product[i];
      team.checkpoint();
    }
  });
  sum_copies(sums, width, out, team);
}

template <class T>
void tall_product(SpacedRows<T> tall, Matrix<const T> small, Matrix<T> out, Team& team) {
  require(tall.cols == small.rows && out.rows == tall.rows && out.cols == small.cols,
          "the matrices do not match");
  const Size width = padded<T>(small.cols);
  const Buffer<T> matrix = pad_rows(small, team);
  const Size parts = parts_for(tall.rows, tall.cols * width, team);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    const Buffer<T> product(kTallRows * width);
    const std::array<Id, kTallRows> parents{};
    const Range mine = Range{0, tall.rows}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kTallRows) {
      const Size rows = std::min(kTallRows, mine.end - begin);
      kernels<T>().row_products({.count = rows,
                                 .rows = tall.row(begin),
                                 .row_stride = tall.stride,
                                 .row_ids = nullptr,
                                 .matrices = matrix.data(),
                                 .matrix_stride = 0,
                                 .parents = parents.data(),
                                 .depth = tall.cols,
                                 .width = width,
                                 .out = product.data(),
                                 .out_stride = width,
                                 .out_ids = nullptr});
      kernels<T>().squeeze(1, rows, out.cols, product.data(), 0);
      std::copy_n(product.data(), rows * out.cols, out.row(begin));
      team.checkpoint();
    }
  });
}

template <class T>
void place_rows(Matrix<const T> matrix, std::span<const std::int64_t> rows, Matrix<T> out,
                Team& team) {
  require(length(rows) == matrix.rows && out.cols == matrix.cols, "the matrices do not match");
  require(rows.empty() || (rows.front() >= 0 && rows.back() < out.rows &&
                           std::ranges::adjacent_find(rows, std::greater_equal()) == rows.end()),
          "the rows must rise, within the result");
  team.share_blocks(out.rows, kCopyGrain / std::max<Size>(out.cols, 1) + 1, [&](Range block) {
    std::fill(out.row(block.begin), out.row(block.end), T{0});
    Size first = std::ranges::lower_bound(rows, block.begin) - rows.begin();
    const Size end = std::ranges::lower_bound(rows, block.end) - rows.begin();
    for (Size next = first + 1; first < end; ++next) {
      if (next < end && rows[next] == rows[next - 1] + 1) continue;
      std::copy(matrix.row(first), matrix.row(next), out.row(rows[first]));
      first = next;
    }
  });
}

template void cross_product(SpacedRows<float>, SpacedRows<float>, Matrix<double>, Team&);
template void cross_product(SpacedRows<double>, SpacedRows<double>, Matrix<double>, Team&);
template void tall_product(SpacedRows<float>, Matrix<const float>, Matrix<float>, Team&);
template void tall_product(SpacedRows<double>, Matrix<const double>, Matrix<double>, Team&);
template void place_rows(Matrix<const float>, std::span<const std::int64_t>, Matrix<float>, Team&);
template void place_rows(Matrix<const double>, std::span<const std::int64_t>, Matrix<double>,
                         Team&);

}  // namespace tensketch
