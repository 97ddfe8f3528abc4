#include <algorithm>
#include <atomic>
#include <vector>

#include "base/denormals.hpp"
#include "ops/sparse/chain.hpp"
#include "ops/sparse/chain_walk.hpp"

namespace tensketch {

namespace {

template <class T>
void add_to(T* __restrict sum, const T* __restrict term, Size size) {
  for (Size i = 0; i < size; ++i) sum[i] += term[i];
}

}  // namespace

template <class T>
void project(const Chain<T>& chain, std::span<T> out, Team& team) {
  require(check_chain(chain, -1) == length(out), "the core does not match the factors");
  fill_with_zeros(out, team);
  const Csf& tree = chain.tree;
  if (tree.nnz() == 0) return;

  const Size top = chain.kept - 1;
  const Ascent<T> ascent(chain, top, team);
  const Size width = ascent.width(top);
  const Size stride = ascent.stride(top);
  const Size bytes = stride * static_cast<Size>(sizeof(T));
  std::vector<Size> costs(ascent.levels());
  for (Size level = chain.kept; level < ascent.levels(); ++level) {
    costs[level] = ascent.stride(level - 1);
  }
  const Size copies = affordable_copies(bytes, tree.nnz());
  const Schedule plan =
      schedule(tree, costs, team.threads(),
               std::clamp<Size>(copies / team.threads(), 1, tuning::kPortionsPerThread));
  const std::vector<Size> slabs = slab_positions(tree, chain.kept);
  const auto top_nodes = [&](Size portion) {
    return top < 0 ? Range{0, 1} : plan.portions[portion][top];
  };

  // A portion's first slab may have begun in the portion before, so it is summed apart.
  std::vector<Buffer<T>> first_slabs(plan.portions.size());
  std::atomic<Size> next = 0;
  team.run(plan.workers, [&](Size) {
    const FlushUnderflow flush;
    Climber<T> climber(ascent, team);
    const Size batch = batch_size(bytes, length(slabs));
    const Buffer<T> vectors(batch * stride, 0);
    for (Size portion = next++; portion < length(plan.portions); portion = next++) {
      climber.enter(plan.portions[portion]);
      first_slabs[portion] = Buffer<T>(width, 0);
      const Range nodes = top_nodes(portion);
      for (Size begin = nodes.begin; begin < nodes.end; begin += batch) {
        const Size end = std::min(begin + batch, nodes.end);
        climber.climb(top, {begin, end}, vectors.data(), stride);
        for (Size node = begin; node < end; ++node) {
          T* sum = slabs[node] == slabs[nodes.begin] ? first_slabs[portion].data()
                                                     : out.data() + slabs[node] * width;
          add_to(sum, vectors.data() + (node - begin) * stride, width);
        }
        climber.count_work(batch * stride);
      }
    }
  });
  team.share_blocks(width, kCopyGrain, [&](Range block) {
    for (Size portion = 0; portion < length(plan.portions); ++portion) {
      add_to(out.data() + slabs[top_nodes(portion).begin] * width + block.begin,
             first_slabs[portion].data() + block.begin, block.size());
    }
  });
}

template void project(const Chain<float>&, std::span<float>, Team&);
template void project(const Chain<double>&, std::span<double>, Team&);

}  // namespace tensketch
