#include "ops/sketch/khatri_rao.hpp"

#include <array>

#include "ops/common/load_values.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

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
