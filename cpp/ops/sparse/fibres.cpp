#include "ops/sparse/fibres.hpp"

#include <algorithm>
#include <vector>

#include "base/errors.hpp"
#include "ops/common/load_values.hpp"

namespace tensketch {

namespace {

constexpr Size kLookupsPerBlock = 256;  // how many a thread takes at a time

Range find_leaves(const Csf& tree, Matrix<const std::int64_t> paths, Size path) {
  Range nodes{0, tree.nodes(0)};
  for (Size depth = 0; depth < paths.rows; ++depth) {
    const CsfLevel& level = tree.levels[depth];
    const Id* ids = level.ids.data();
    // A long fibre is a run of nodes with the same id.
    const auto [first, last] =
        std::equal_range(ids + nodes.begin, ids + nodes.end, paths.row(depth)[path]);
    nodes = {level.children[first - ids], level.children[last - ids]};
  }
  return nodes;
}

}  // namespace

SparseRows find_fibres(const Csf& tree, Matrix<const std::int64_t> paths, double scale,
                       Team& team) {
  require(paths.rows == tree.order() - 1, "a path needs an id for each level above the leaves");
  std::vector<Range> leaves(paths.cols);
  team.share_blocks(paths.cols, kLookupsPerBlock, [&](Range block) {
    for (Size path = block.begin; path < block.end; ++path) {
      leaves[path] = find_leaves(tree, paths, path);
    }
  });
  const Buffer<std::int64_t> starts(paths.cols + 1, 0);
  for (Size path = 0; path < paths.cols; ++path) {
    starts[path + 1] = starts[path] + leaves[path].size();
  }
  const Size total = starts[paths.cols];
  SparseRows rows{starts, Buffer<std::int64_t>(total), Buffer<double>(total)};
  team.share_blocks(paths.cols, kLookupsPerBlock, [&](Range block) {
    for (Size path = block.begin; path < block.end; ++path) {
      std::copy_n(tree.levels.back().ids.data() + leaves[path].begin, leaves[path].size(),
                  rows.columns.data() + starts[path]);
      load_values(tree.values, leaves[path], scale, rows.values.data() + starts[path]);
    }
  });
  return rows;
}

}  // namespace tensketch
