#include "ops/sketch/khatri_rao.hpp"

#include <algorithm>
#include <array>

#include "ops/common/load_values.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

namespace {

// The block of a result that stays in the cache through all the factors.
constexpr Size kPointsAtOnce = 192;
constexpr Size kColumnsAtOnce = 512;

// out = those rows of the points, times those columns of the map. It has no gaps.
void map_block(const MappedPoints& factor, Range rows, Range cols, double* out) {
  const auto& [points, starts, indices, map] = factor;
  if (starts.empty()) {
    const double* first = points.data + rows.begin * (points.transposed ? 1 : points.stride);
    return gemm<double>({rows.size(), cols.size(), map.rows},
                        {first, points.stride, points.transposed},
                        {map.data + cols.begin, map.cols}, out, cols.size());
  }
  std::fill_n(out, rows.size() * cols.size(), 0);
  std::vector<Addition<double, double>> additions;
  for (Size row = rows.begin; row < rows.end; ++row, out += cols.size()) {
    require(0 <= starts[row] && starts[row + 1] <= length(indices), "a row is out of range");
    additions.clear();
    for (Size e = starts[row]; e < starts[row + 1]; ++e) {
      require(indices[e] >= 0 && indices[e] < map.rows, "an index is out of range");
      additions.push_back({out, map.row(indices[e]) + cols.begin, points.data[e]});
    }
    kernels<double>().add_rows(length(additions), additions.data(), cols.size());
  }
}

}  // namespace

void multiply_mapped(const std::vector<MappedPoints>& factors, double scale, Matrix<double> out,
                     Team& team) {
  const Size down = ceil_div(out.rows, kPointsAtOnce);
  const Size across = ceil_div(out.cols, kColumnsAtOnce);
  const Size grain =
      std::max<Size>(kCopyGrain / (std::min(out.rows, kPointsAtOnce) * kColumnsAtOnce), 1);
  team.share_blocks(down * across, grain, [&](Range blocks) {
    const Size most = ceil_div(out.rows, down) * ceil_div(out.cols, across);
    const Buffer<double> product(most);
    const Buffer<double> term(most);
    for (Size block = blocks.begin; block < blocks.end; ++block) {
      const Range rows = Range{0, out.rows}.portion(block % down, down);
      const Range cols = Range{0, out.cols}.portion(block / down, across);
      map_block(factors[0], rows, cols, product.data());
      for (Size number = 1; number + 1 < length(factors); ++number) {
        map_block(factors[number], rows, cols, term.data());
        for (Size i = 0; i < rows.size() * cols.size(); ++i) product[i] *= term[i];
      }
      if (factors.size() > 1) {
        map_block(factors.back(), rows, cols, term.data());
      } else {
        std::ranges::fill(term, 1);
      }
      for (Size i = 0; i < rows.size(); ++i) {
        const double* __restrict before = product.data() + i * cols.size();
        const double* __restrict last = term.data() + i * cols.size();
        double* __restrict to = out.row(rows.begin + i) + cols.begin;
        for (Size j = 0; j < cols.size(); ++j) to[j] = scale * before[j] * last[j];
      }
    }
  });
}

void khatri_rao_times(const Coo& coo, const std::vector<Size>& modes,
                      const std::vector<Matrix<const double>>& matrices,
                      const std::vector<Placement>& kept, double scale, Matrix<double> out,
                      Team& team) {
  require(!modes.empty() && modes.size() == matrices.size(), "each mode needs a matrix");
  require(largest_offset(coo, kept) < out.rows, "the result is too small");
  std::vector<Buffer<double>> rows;
  for (Size i = 0; i < length(modes); ++i) {
    require(modes[i] >= 0 && modes[i] < coo.order() && matrices[i].rows == coo.extent(modes[i]) &&
                matrices[i].cols == out.cols,
            "a matrix does not match its mode");
    rows.push_back(pad_rows(matrices[i], team));
  }
  std::vector<const double*> tables;
  tables.reserve(rows.size());
  for (const auto& table : rows) tables.push_back(table.data());
  const Size width = padded<double>(out.cols);
  scatter_entries(coo.nnz(), width, out, team, [&](Range block, double* sums) {
    std::array<double, kScatterGrain> values;
    load_values(coo.values, block, scale, values.data());
    std::array<Size, kScatterGrain> places{};
    add_offsets(coo, kept, block, places.data());
    std::vector<const Id*> ids;
    ids.reserve(modes.size());
    for (const Size mode : modes) ids.push_back(coo.ids[mode].data() + block.begin);
    kernels<double>().add_row_products({.count = block.size(),
                                        .values = values.data(),
                                        .modes = length(modes),
                                        .tables = tables.data(),
                                        .ids = ids.data(),
                                        .width = width,
                                        .places = places.data(),
                                        .out = sums});
  });
}

}  // namespace tensketch
