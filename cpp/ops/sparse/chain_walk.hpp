// What the chain's two passes share: cutting the tree into portions, and the walk up from its
// leaves.
#pragma once

#include <algorithm>
#include <functional>
#include <span>
#include <vector>

#include "base/buffer.hpp"
#include "base/errors.hpp"
#include "base/read_ahead.hpp"
#include "kernels/dispatch.hpp"
#include "kernels/tuning.hpp"
#include "ops/common/padded.hpp"
#include "ops/sparse/chain.hpp"
#include "ops/sparse/fibre_sums.hpp"

namespace tensketch {

// The nodes of each level that lie above a range of non-zeros. The chain is linear in the data, so
// a portion may start and end inside a slice. It has whole fibres.
using Portion = std::vector<Range>;

struct Schedule {
  std::vector<Portion> portions;
  Size workers;

  // A worker's portion after it has done some. For sums that must not depend on timing, the
  // portions go back and forth over the workers, so that each gets early and late ones alike.
  [[nodiscard]] Size fixed_portion(Size worker, Size done) const {
    return done * workers + (done % 2 == 0 ? worker : workers - 1 - worker);
  }
};

// Portions of equal cost, where a node of each level costs `node_costs` multiply-adds. A walk
// that does not reach the leaves gives no cost for them.
Schedule schedule(const Csf& tree, const std::vector<Size>& node_costs, Size max_workers,
                  Size portions_per_worker);

// For each node of the lowest kept level, its row-major position among the kept modes.
std::vector<Size> slab_positions(const Csf& tree, Size kept);

// How many nodes to handle at once, when each has a vector of `bytes`.
inline Size batch_size(Size bytes, Size nodes) {
  const Size fits = std::clamp(tuning::kBatchBytes / bytes, tuning::kMinBatch, tuning::kMaxBatch);
  return std::max<Size>(std::min({fits, tuning::kMaxBatchBytes / bytes, nodes}), 1);
}

// How many of some rising numbers are below `end`.
inline Size count_below(const Id* numbers, Size count, Size end) {
  constexpr Size kAtOnce = 16;
  Size found = 0;
  while (found + kAtOnce <= count && numbers[found + kAtOnce - 1] < end) found += kAtOnce;
  const Size last = std::min(found + kAtOnce, count);
  for (Size i = found; i < last; ++i) found += numbers[i] < end ? 1 : 0;
  return found;
}

// The sizes and the padded leaf factor for walks that go up to level `top`. Level -1 is an
// imagined node above the whole tree.
template <class T>
struct Ascent {
  const Chain<T>& chain;
  Size top;
  Buffer<T> leaf_factor;
  Buffer<T> fibres;  // their vectors, if the tree keeps those

  Ascent(const Chain<T>& of, Size top_level, Team& team) : chain(of), top(top_level) {
    if (top == leaf()) return;
    const Size cols = snug<T>(rank(leaf()));
    leaf_factor = pad_rows(chain.factors.back(), cols, team);
    fibres = fibre_sums<T>(chain.tree, {leaf_factor.data(), chain.factors.back().rows, cols},
                           chain.scale, kernels_for<T>(cols), team);
  }

  // How many levels a walk visits.
  [[nodiscard]] Size levels() const { return fibres.size() > 0 ? leaf() : leaf() + 1; }

  [[nodiscard]] Size leaf() const { return chain.tree.order() - 1; }
  [[nodiscard]] Size rank(Size level) const { return chain.factors[level].cols; }

  // The length of a node's vector: its subtree times all the factors below it.
  [[nodiscard]] Size width(Size level) const {
    return level == leaf() ? 1 : rank(level + 1) * width(level + 1);
  }

  // The room that the vector needs while it is summed.
  [[nodiscard]] Size stride(Size level) const {
    if (level + 1 >= leaf()) return snug<T>(width(level));
    return snug<T>(rank(level + 1) * snug<T>(width(level + 1)));
  }
};

// One thread's buffers and its place in the tree.
template <class T>
class Climber {
 public:
  Climber(const Ascent<T>& ascent, Team& team)
      : ascent_(ascent),
        tree_(ascent.chain.tree),
        team_(team),
        values_(tuning::kMaxBatch * kMaxFibreLength),
        steps_(tree_.order()) {
    for (Size level = ascent.top + 1; level < ascent.leaf(); ++level) {
      Step& step = steps_[level];
      step.width = ascent.width(level);
      step.stride = ascent.stride(level);
      step.batch = batch_size(step.stride * static_cast<Size>(sizeof(T)), tree_.nodes(level));
      step.vectors = Buffer<T>(step.batch * step.stride, 0);
      step.bounds.resize(step.batch + 1);
    }
  }

  void enter(const Portion& portion) { portion_ = &portion; }

  // Where the children of `node` start, as far as they are in this portion.
  [[nodiscard]] Size first_child(Size level, Size node) const {
    const Range allowed = (*portion_)[level + 1];
    if (level < 0) return node == 0 ? allowed.begin : allowed.end;
    return std::clamp<Size>(tree_.levels[level].children[node], allowed.begin, allowed.end);
  }

  // The non-zeros of at most kMaxBatch fibres.
  Leaves<T> leaves(Range fibres, Size width) {
    const Size level = ascent_.leaf() - 1;
    const Range range{first_child(level, fibres.begin), first_child(level, fibres.end)};
    fetch_beyond(tree_.levels[level + 1].ids.data() + range.begin, range.size());
    return leaves_of(tree_, range, ascent_.chain.scale, width, values_.data());
  }

  // Writes the vectors of at most kMaxBatch nodes, `stride` apart.
  void climb(Size level, Range nodes, T* out, Size stride) {
    if (level + 1 == ascent_.leaf() && ascent_.fibres.size() > 0) {
      std::copy_n(ascent_.fibres.data() + nodes.begin * stride, nodes.size() * stride, out);
      return;
    }
    if (level + 1 == ascent_.leaf()) {
      kernels_for<T>(stride).gather_leaves(leaves(nodes, stride), ascent_.leaf_factor.data(),
                                           stride, out);
      return;
    }
    Step& below = steps_[level + 1];
    const Size rank = ascent_.rank(level + 1);
    const Kernels<T>& fitting = kernels_for<T>(below.width);
    // Short rows are summed with no padding between them, which spares closing it afterwards.
    const bool packs = below.width <= 2 * fitting.lanes;
    const Size pitch = packs ? below.width : round_up(below.width, fitting.lanes);
    const Size end = first_child(level, nodes.end);
    Size parent = nodes.begin;
    for (Size begin = first_child(level, parent); begin < end; begin += below.batch) {
      const Range batch{begin, std::min(begin + below.batch, end)};
      climb(level + 1, batch, below.vectors.data(), below.stride);
      if (first_child(level, parent + 1) == begin) ++parent;
      const Size parents = bound_children(level, parent, batch, below.bounds.data());
      fetch_beyond(tree_.levels[level + 1].ids.data() + begin, batch.size());
      T* const sums = out + (parent - nodes.begin) * stride;
      const bool continues = first_child(level, parent) < begin;
      below.carried.assign(sums, sums + (packs && continues ? rank * pitch : 0));
      fitting.outer_sums({.parents = parents,
                          .bounds = below.bounds.data(),
                          .continues = continues && !packs,
                          .ids = tree_.levels[level + 1].ids.data() + begin,
                          .factor = ascent_.chain.factors[level + 1].data,
                          .rank = rank,
                          .factor_stride = rank,
                          .vectors = below.vectors.data(),
                          .vector_stride = below.stride,
                          .width = pitch,
                          .out = sums,
                          .out_stride = stride});
      std::ranges::transform(below.carried, std::span(sums, rank * pitch), sums, std::plus());
      parent += parents - 1;
      count_work(batch.size() * stride);
    }
    if (!packs) fitting.squeeze(nodes.size(), rank, below.width, out, stride);
  }

  // Looks for Ctrl-C every few million multiply-adds.
  void count_work(Size flops) {
    work_ += flops;
    if (work_ < (Size{1} << 22)) return;
    work_ = 0;
    team_.checkpoint();
  }

 private:
  struct Step {
    Size width = 0;
    Size stride = 0;
    Size batch = 0;
    Buffer<T> vectors;
    std::vector<Id> bounds;
    std::vector<T> carried;  // the sums of a parent whose children began in the batch before
  };

  // Splits a batch among its parents, from `parent` on, and returns how many they are.
  Size bound_children(Size level, Size parent, Range batch, Id* __restrict bounds) const {
    Size parents = 1;
    bounds[0] = 0;
    if (level >= 0) {
      const Id* starts = tree_.levels[level].children.data() + parent;
      // Each parent has a child, which bounds the search.
      const Size most = std::min(batch.size(), tree_.nodes(level) - parent);
      parents = count_below(starts, most, batch.end);
      for (Size p = 1; p < parents; ++p) bounds[p] = starts[p] - static_cast<Id>(batch.begin);
      fetch_beyond(starts, parents);
    }
    bounds[parents] = static_cast<Id>(batch.size());
    return parents;
  }

  const Ascent<T>& ascent_;
  const Csf& tree_;
  Team& team_;
  Buffer<T> values_;
  std::vector<Step> steps_;
  const Portion* portion_ = nullptr;
  Size work_ = 0;
};

// Checks the factors, but for the one at level `skipped`, and returns the product of their ranks
// and of the kept extents.
template <class T>
Size check_chain(const Chain<T>& chain, Size skipped) {
  const Size order = chain.tree.order();
  require(length(chain.factors) == order, "there must be one factor for each level");
  require(chain.kept >= 0 && chain.kept < order, "at least one level must be compressed");
  Size product = 1;
  for (Size level = 0; level < order; ++level) {
    if (level == skipped) continue;
    const Size extent = chain.tree.levels[level].extent;
    const auto& factor = chain.factors[level];
    require(level < chain.kept || (factor.rows == extent && factor.cols > 0),
            "a factor does not match its mode");
    require(!__builtin_mul_overflow(product, level < chain.kept ? extent : factor.cols, &product),
            "the core is too large");
  }
  return product;
}

}  // namespace tensketch
