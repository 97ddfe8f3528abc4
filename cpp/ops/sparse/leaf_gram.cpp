#include "ops/sparse/leaf_gram.hpp"

#include <algorithm>
#include <vector>

#include "base/errors.hpp"
#include "ops/common/load_values.hpp"
#include "ops/common/scatter.hpp"

namespace tensketch {

namespace {

// The tree's marks, less those that only split a long fibre: this product is not linear in a fibre.
Buffer<std::uint8_t> whole_fibre_marks(const Csf& tree) {
  Buffer<std::uint8_t> opens(tree.nnz());
  std::ranges::copy(tree.opens, opens.begin());
  for (Size leaf = kMaxFibreLength; leaf < tree.nnz(); leaf += kMaxFibreLength) {
    const auto pair = tree.ancestors({leaf - 1, leaf + 1});
    const Size level = tree.order() - 2;
    const auto& ids = tree.levels[level].ids;
    const bool are_siblings = level == 0 || pair[level - 1].size() == 1;
    if (are_siblings && ids[pair[level].begin] == ids[pair[level].end - 1]) opens[leaf] = 0;
  }
  return opens;
}

}  // namespace

void leaf_gram_times(const Csf& tree, double scale, Matrix<const double> matrix, Matrix<double> out,
                     Team& team) {
  const CsfLevel& leaves = tree.levels.back();
  require(matrix.rows == leaves.extent && out.rows == matrix.rows && out.cols == matrix.cols,
          "the matrix does not match the mode");
  const Size width = padded<double>(out.cols);
  const Buffer<double> rows = pad_rows(matrix, team);
  const Buffer<std::uint8_t> opens = whole_fibre_marks(tree);
  const bool fetches = outgrows_cache<double>(leaves.extent, width);
  scatter_entries(tree.nnz(), width, out, team, [&](Range block, double* sums) {
    // A block takes the fibres that start in it.
    const auto* first = std::find(opens.data() + block.begin, opens.data() + block.end, 1);
    if (first == opens.data() + block.end) return;
    const Range range{first - opens.data(),
                      std::find(opens.data() + block.end, opens.end(), 1) - opens.data()};
    const Buffer<double> values(range.size());
    const Buffer<double> fibres(block.size() * width);
    load_values(tree.values, range, scale, values.data());
    const Leaves<double> run{range.size(), leaves.ids.data() + range.begin, values.data(), first,
                             fetches ? tree.nnz() - range.begin : 0};
    kernels<double>().gather_leaves(run, rows.data(), width, fibres.data());
    kernels<double>().scatter_leaves(run, fibres.data(), width, sums);
  });
}

}  // namespace tensketch
