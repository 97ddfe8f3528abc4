#include "ops/sparse/chain_walk.hpp"

#include <numeric>

namespace tensketch {

Schedule schedule(const FibreTree& tree, const std::vector<Size>& node_costs, Size max_workers,
                  Size pieces_per_worker) {
  const auto cost_before = [&](Size leaf) {
    const Piece piece = tree.ancestors({0, leaf});
    double cost = 0;
    for (Size level = 0; level < tree.order(); ++level) {
      cost += static_cast<double>(piece[level].end) *
              static_cast<double>(node_costs[level] + tuning::kNodeOverhead);
    }
    return cost;
  };
  const double total = cost_before(tree.nnz());
  const auto useful = static_cast<Size>(std::min(total / tuning::kMinFlopsPerThread, 1e6));
  Schedule plan{.pieces = {}, .workers = std::clamp<Size>(useful, 1, max_workers)};
  const Size count = plan.workers == 1 ? 1 : plan.workers * pieces_per_worker;
  const Size slack = tree.nnz() / count / 128;  // a closer cut costs more than it evens out
  Size begin = 0;
  for (Size piece = 1; piece <= count && begin < tree.nnz(); ++piece) {
    const double wanted = total * static_cast<double>(piece) / static_cast<double>(count);
    Size end = tree.nnz();
    for (Size low = begin + 1; piece < count && low + slack < end;) {
      const Size middle = low + (end - low) / 2;
      if (cost_before(middle) < wanted) {
        low = middle + 1;
      } else {
        end = middle;
      }
    }
    plan.pieces.push_back(tree.ancestors({begin, end}));
    begin = end;
  }
  return plan;
}

std::vector<Size> slab_positions(const FibreTree& tree, Size kept) {
  if (kept == 0) return {0};
  std::vector<Size> positions(tree.levels[0].ids.begin(), tree.levels[0].ids.end());
  for (Size level = 1; level < kept; ++level) {
    const auto& children = tree.levels[level - 1].children;
    const TreeLevel& below = tree.levels[level];
    std::vector<Size> next(tree.nodes(level));
    for (Size node = 0; node < length(positions); ++node) {
      for (Size child = children[node]; child < children[node + 1]; ++child) {
        next[child] = positions[node] * below.extent + below.ids[child];
      }
    }
    positions = std::move(next);
  }
  return positions;
}

}  // namespace tensketch
