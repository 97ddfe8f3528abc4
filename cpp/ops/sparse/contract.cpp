// The core is carried down the tree to the target level, the data is carried up to it, and each
// node there adds the product of the two to its row. So one tree serves every mode.
#include <algorithm>
#include <atomic>
#include <numeric>
#include <vector>

#include "base/denormals.hpp"
#include "ops/sparse/chain.hpp"
#include "ops/sparse/chain_walk.hpp"

namespace tensketch {

namespace {

template <class T>
struct Descent {
  const Ascent<T>& ascent;
  Size columns;

  [[nodiscard]] Size target() const { return ascent.top; }

  // The size of a node's part of the core: the core times all the factor rows down to that node.
  [[nodiscard]] Size width(Size level) const {
    if (level + 1 == target()) return ascent.width(target()) * columns;
    return ascent.rank(level + 1) * width(level + 1);
  }
};

// One thread's walk down. `sums` has a padded row for each slice of the target mode.
template <class T>
class Descender {
 public:
  Descender(const Descent<T>& descent, T* sums, Team& team)
      : descent_(descent),
        chain_(descent.ascent.chain),
        climber_(descent.ascent, team),
        sums_(sums),
        steps_(descent.target() + 1) {
    const Size last = std::min(descent.target(), descent.ascent.leaf() - 1);
    for (Size level = chain_.kept; level <= last; ++level) {
      Step& step = steps_[level];
      const bool is_target = level == descent.target();
      step.width = is_target ? descent.ascent.width(level) : descent.width(level);
      step.stride = is_target ? descent.ascent.stride(level) : snug<T>(step.width);
      step.batch = batch_size(step.stride * static_cast<Size>(sizeof(T)), chain_.tree.nodes(level));
      step.vectors = Buffer<T>(step.batch * step.stride + kernels<T>().lanes, 0);
      step.parents.resize(step.batch + 1);
    }
  }

  // If `spare_row` is not negative, it takes the sum of the portion's first slice.
  void enter(const Portion& portion, Size spare_row) {
    climber_.enter(portion);
    spare_row_ = spare_row;
    first_slice_ = chain_.tree.levels[0].ids[portion[0].begin];
  }

  // `cores` holds the nodes' parts of the core, `stride` apart.
  void descend(Size level, Range nodes, const T* cores, Size stride) {
    if (level + 1 == descent_.ascent.leaf()) {
      kernels_for<T>(descent_.columns)
          .scatter_leaves(climber_.leaves(nodes, row_stride()), cores, row_stride(), sums_);
      return;
    }
    Step& below = steps_[level + 1];
    const Size end = climber_.first_child(level, nodes.end);
    Size parent = nodes.begin;
    for (Size begin = climber_.first_child(level, parent); begin < end; begin += below.batch) {
      const Range batch{begin, std::min(begin + below.batch, end)};
      parent = name_parents(level, nodes.begin, parent, batch, below.parents.data());
      if (level + 1 == descent_.target()) {
        add_rows(batch, cores, stride);
      } else {
        const auto& factor = chain_.factors[level + 1];
        kernels_for<T>(below.width)
            .row_products({.count = batch.size(),
                           .rows = factor.data,
                           .row_stride = factor.cols,
                           .row_ids = chain_.tree.levels[level + 1].ids.data() + begin,
                           .matrices = cores,
                           .matrix_stride = stride,
                           .parents = below.parents.data(),
                           .depth = factor.cols,
                           .width = below.width,
                           .out = below.vectors.data(),
                           .out_stride = below.stride,
                           .out_ids = nullptr});
        descend(level + 1, batch, below.vectors.data(), below.stride);
      }
      climber_.count_work(batch.size() * stride);
    }
  }

  void count_work(Size flops) { climber_.count_work(flops); }

 private:
  struct Step {
    Size width = 0;
    Size stride = 0;
    Size batch = 0;
    Buffer<T> vectors;
    std::vector<Id> parents;
  };

  [[nodiscard]] Size row_stride() const { return snug<T>(descent_.columns); }

  // Writes each child's parent, counted from `origin`, and returns the last.
  Size name_parents(Size level, Size origin, Size parent, Range batch, Id* parents) const {
    std::fill_n(parents, batch.size(), 0);
    if (level < 0) return parent;
    const Id* starts = chain_.tree.levels[level].children.data();
    if (starts[parent + 1] == batch.begin) ++parent;
    parents[0] = static_cast<Id>(parent - origin);
    fetch_beyond(starts + parent, batch.size());
    fetch_beyond(chain_.tree.levels[level + 1].ids.data() + batch.begin, batch.size());
    const Size most = std::min(batch.size(), chain_.tree.nodes(level) - parent);
    const Size last = parent + count_below(starts + parent, most, batch.end) - 1;
    read_ahead<8>(
        parent + 1, last + 1, [&](Size node) { return starts[node] - batch.begin; },
        [&](Size, Size child) { parents[child] = 1; });
    std::partial_sum(parents, parents + batch.size(), parents);
    return last;
  }

  void add_rows(Range batch, const T* cores, Size stride) {
    const Size level = descent_.target();
    const Step& step = steps_[level];
    climber_.climb(level, batch, step.vectors.data(), step.stride);
    const Id* rows = chain_.tree.levels[level].ids.data() + batch.begin;
    if (spare_row_ >= 0 && rows[0] == first_slice_) {
      redirected_.assign(rows, rows + batch.size());
      std::ranges::replace(redirected_, first_slice_, static_cast<Id>(spare_row_));
      rows = redirected_.data();
    }
    kernels_for<T>(descent_.columns)
        .row_products({.count = batch.size(),
                       .rows = step.vectors.data(),
                       .row_stride = step.stride,
                       .row_ids = nullptr,
                       .matrices = cores,
                       .matrix_stride = stride,
                       .parents = step.parents.data(),
                       .depth = step.width,
                       .width = descent_.columns,
                       .out = sums_,
                       .out_stride = row_stride(),
                       .out_ids = rows});
  }

  const Descent<T>& descent_;
  const Chain<T>& chain_;
  Climber<T> climber_;
  T* sums_;
  std::vector<Step> steps_;
  std::vector<Id> redirected_;
  Size spare_row_ = -1;
  Id first_slice_ = 0;
};

template <class T>
std::vector<Size> node_costs(const Descent<T>& descent) {
  const Ascent<T>& ascent = descent.ascent;
  std::vector<Size> costs(ascent.levels());
  for (Size level = ascent.chain.kept; level < ascent.levels(); ++level) {
    costs[level] = level <= descent.target() ? descent.width(level - 1) : ascent.stride(level - 1);
  }
  return costs;
}

}  // namespace

template <class T>
void contract(const Chain<T>& chain, Size target, std::span<const T> core, Matrix<T> out,
              Team& team) {
  const Csf& tree = chain.tree;
  require(target >= chain.kept && target < tree.order(), "the target must be a compressed level");
  require(out.cols > 0 && out.rows == tree.levels[target].extent && length(core) % out.cols == 0 &&
              length(core) / out.cols == check_chain(chain, target),
          "the core does not match the factors");
  if (tree.nnz() == 0) return;

  const Ascent<T> ascent(chain, target, team);
  const Descent<T> descent{ascent, out.cols};
  const Size top = chain.kept - 1;
  const Size slab_size = descent.width(top);
  const Size row_stride = snug<T>(out.cols);
  const Buffer<T> cores = with_overhang(core.data(), length(core));
  const std::vector<Size> slabs = slab_positions(tree, chain.kept);

  // At the top level each row belongs to one portion, but for a portion's first, which gets a spare
  // row. Further down any portion may touch any row, so each worker sums into its own copy.
  const bool shared = target == 0;
  const Size copy_bytes = out.rows * row_stride * static_cast<Size>(sizeof(T));
  const Size workers =
      shared ? team.threads() : std::min(team.threads(), affordable_copies(copy_bytes, tree.nnz()));
  const Schedule plan = schedule(tree, node_costs(descent), workers, tuning::kPortionsPerThread);
  const Size spare_rows = shared ? length(plan.portions) : 0;
  std::vector<Buffer<T>> copies(shared ? 1 : plan.workers);
  if (shared) {
    copies[0] = Buffer<T>((out.rows + spare_rows) * row_stride);
    fill_with_zeros<T>(copies[0], team);
  }

  std::atomic<Size> next = 0;
  team.run(plan.workers, [&](Size worker) {
    const FlushUnderflow flush;
    if (!shared) copies[worker] = Buffer<T>(out.rows * row_stride, 0);
    Descender<T> descender(descent, copies[shared ? 0 : worker].data(), team);
    for (Size done = 0;; ++done) {
      const Size portion = shared ? next++ : plan.fixed_portion(worker, done);
      if (portion >= length(plan.portions)) break;
      descender.enter(plan.portions[portion], shared ? out.rows + portion : -1);
      const Range nodes = top < 0 ? Range{0, 1} : plan.portions[portion][top];
      for (Size node = nodes.begin; node < nodes.end; ++node) {
        descender.descend(top, {node, node + 1}, cores.data() + slabs[node] * slab_size, slab_size);
        descender.count_work(slab_size);
      }
    }
  });
  for (Size portion = 0; portion < spare_rows; ++portion) {
    const T* spare = copies[0].data() + (out.rows + portion) * row_stride;
    T* row = copies[0].data() + tree.levels[0].ids[plan.portions[portion][0].begin] * row_stride;
    for (Size col = 0; col < out.cols; ++col) row[col] += spare[col];
  }
  sum_copies(copies, row_stride, out, team);
}

template void contract(const Chain<float>&, Size, std::span<const float>, Matrix<float>, Team&);
template void contract(const Chain<double>&, Size, std::span<const double>, Matrix<double>, Team&);

}  // namespace tensketch
