#include "ops/sparse/chain_walk.hpp"

#include <numeric>

namespace tensketch {

Schedule schedule(const Csf& tree, const std::vector<Size>& node_costs, Size max_workers,
                  Size portions_per_worker) {
  const auto cost_before = [&](Size leaf) {
    const Portion portion = tree.ancestors({0, leaf});
    double cost = 0;
    for (Size level = 0; level < length(node_costs); ++level) {
      cost += static_cast<double>(portion[level].end) *
              static_cast<double>(node_costs[level] + tuning::kNodeOverhead);
    }
    return cost;
  };
  const double total = cost_before(tree.nnz());
  const auto useful = static_cast<Size>(std::min(total / tuning::kMinFlopsPerThread, 1e6));
  Schedule plan{.portions = {}, .workers = std::clamp<Size>(useful, 1, max_workers)};
  const Size count = plan.workers == 1 ? 1 : plan.workers * portions_per_worker;
  const Size slack = tree.nnz() / count / 128;  // a closer cut costs more than it evens out
  Size begin = 0;
  for (Size portion = 1; portion <= count && begin < tree.nnz(); ++portion) {
    const double wanted = total * static_cast<double>(portion) / static_cast<double>(count);
    Size end = tree.nnz();
    for (Size low = begin + 1; portion < count && low + slack < end;) {
      const Size middle = low + (end - low) / 2;
      if (cost_before(middle) < wanted) {
        low = middle + 1;
      } else {
        end = middle;
      }
    }
    while (end < tree.nnz() && tree.opens[end] == 0) ++end;
    plan.portions.push_back(tree.ancestors({begin, end}));
    begin = end;
  }
  return plan;
}

std::vector<Size> slab_positions(const Csf& tree, Size kept) {
  if (kept == 0) return {0};
  std::vector<Size> positions(tree.levels[0].ids.begin(), tree.levels[0].ids.end());
  for (Size level = 1; level < kept; ++level) {
    const auto& children = tree.levels[level - 1].children;
    const CsfLevel& below = tree.levels[level];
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
