#include "ops/sparse/mttkrp.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "base/denormals.hpp"
#include "base/errors.hpp"
#include "base/read_ahead.hpp"
#include "ops/common/scatter.hpp"
#include "ops/sparse/fibre_sums.hpp"

namespace tensketch {

namespace {

// In float32, a busy leaf's sum of a million terms would be off by 1e-5, which can be enough to
// change the course of a fit. So the leaves' sums are put aside after this many terms for each row.
constexpr Size kTermsPerRow = 64;

// One thread's buffers. `sums` are those of the fibres, or null if the tree does not keep them.
template <class T>
class FibreWalker {
 public:
  FibreWalker(const CsfPaths& paths, const std::vector<PaddedMatrix<T>>& factors, const T* sums,
              Size target, double scale, Size width, Team& team)
      : paths_(paths),
        sums_(sums),
        leaf_factor_(factors.back().data),
        target_(target),
        scale_(scale),
        width_(width),
        batch_(std::clamp(tuning::kBatchBytes / (width * Size{sizeof(T)}), tuning::kMinBatch,
                          tuning::kMaxBatch)),
        vectors_(batch_ * width),
        values_(batch_ * kMaxFibreLength),
        team_(team) {
    for (Size level = 0; level < length(paths.ids); ++level) {
      fetches_ |= outgrows_cache<T>(paths.tree.levels[level].extent, width) && level > 0;
      if (level == target) continue;
      levels_.push_back(level);
      tables_.push_back(factors[level].data);
    }
    ids_.resize(levels_.size());
  }

  // With `to_one_row`, every fibre adds to the first row of `out`.
  void add(Range fibres, T* out, bool to_one_row = false) {
    static constexpr std::array<Id, tuning::kMaxBatch + tuning::kMostRowsAhead> kZeros{};
    const bool to_leaves = target_ == length(paths_.ids);
    for (Size begin = fibres.begin; begin < fibres.end; begin += batch_) {
      const Size count = std::min(batch_, fibres.end - begin);
      for (Size i = 0; i < length(levels_); ++i) ids_[i] = paths_.ids[levels_[i]].data() + begin;
      for (const auto& ids : paths_.ids) fetch_beyond(ids.data() + begin, count);
      FibreProducts<T> task{.count = count,
                            .readable = fetches_ ? paths_.fibres() - begin : 0,
                            .modes = length(levels_),
                            .tables = tables_.data(),
                            .ids = ids_.data(),
                            .width = width_,
                            .vectors = vectors_.data(),
                            .out = nullptr,
                            .out_ids = nullptr};
      if (to_leaves) {
        kernels_.fibre_products(task);
        kernels_.scatter_leaves(leaves(begin, count), vectors_.data(), width_, out);
      } else {
        task.out = out;
        task.out_ids = to_one_row ? kZeros.data() : paths_.ids[target_].data() + begin;
        if (sums_ != nullptr) {
          std::copy_n(sums_ + begin * width_, count * width_, vectors_.data());
        } else {
          kernels_.gather_leaves(leaves(begin, count), leaf_factor_, width_, vectors_.data());
        }
        kernels_.fibre_products(task);
      }
      if (++batches_ % 64 == 0) team_.checkpoint();
    }
  }

 private:
  Leaves<T> leaves(Size first, Size fibres) {
    const Id* starts = paths_.starts().data() + first;
    const Leaves<T> found =
        leaves_of(paths_.tree, {starts[0], starts[fibres]}, scale_, width_, values_.data());
    fetch_beyond(starts + fibres, 1);
    fetch_beyond(found.ids, found.count);
    fetch_beyond(found.opens, found.count);
    return found;
  }

  const CsfPaths& paths_;
  const Kernels<T>& kernels_ = kernels<T>();
  const T* sums_;
  const T* leaf_factor_;
  Size target_;
  double scale_;
  Size width_;
  Size batch_;
  Buffer<T> vectors_;
  Buffer<T> values_;
  Team& team_;
  std::vector<Size> levels_;
  std::vector<const T*> tables_;
  std::vector<const Id*> ids_;
  bool fetches_ = false;
  Size batches_ = 0;
};

// Ranges of fibres of equal cost, where a fibre costs as much as a non-zero for each level.
std::vector<Range> even_portions(const CsfPaths& paths, Size count, bool visits_leaves) {
  const auto cost_before = [&](Size fibre) {
    return visits_leaves ? paths.starts()[fibre] + fibre * length(paths.ids) / 2 : fibre;
  };
  std::vector<Range> portions;
  for (Size portion = 1, begin = 0; portion <= count; ++portion) {
    const Size wanted = cost_before(paths.fibres()) * portion / count;
    Size end = paths.fibres();
    for (Size low = begin; low < end;) {
      const Size middle = low + (end - low) / 2;
      if (cost_before(middle) < wanted) {
        low = middle + 1;
      } else {
        end = middle;
      }
    }
    if (end > begin) portions.push_back({begin, end});
    begin = end;
  }
  return portions;
}

template <class T>
Size checked_rank(const std::vector<PaddedMatrix<T>>& factors, const std::vector<Size>& extents,
                  Size target) {
  require(factors.size() == extents.size() && length(extents) > 1 && target >= 0 &&
              target < length(extents),
          "there must be one factor for each level");
  const Size rank = factors[target == 0 ? 1 : 0].cols;
  for (Size level = 0; level < length(extents); ++level) {
    require(level == target ||
                (factors[level].rows == extents[level] && factors[level].cols == rank && rank > 0),
            "a factor does not match its mode");
  }
  return rank;
}

}  // namespace

template <class T>
PaddedMatrix<T> mttkrp(const Coo& coo, const std::vector<PaddedMatrix<T>>& factors, Size target,
                       double scale, Team& team) {
  constexpr Size kBlock = 256;  // so few entries that the next ones are fetched meanwhile
  const Size rank = checked_rank(factors, coo.extents(), target);
  const Size width = padded<T>(rank);
  const Buffer<T> out(coo.extent(target) * width);
  const Matrix<T> padded_out{out.data(), coo.extent(target), width};
  scatter_entries<T, kBlock>(coo.nnz(), width, padded_out, team, [&](Range block, T* sums) {
    const FlushUnderflow flush;
    std::array<const T*, kMaxOrder> tables;
    std::array<const Id*, kMaxOrder> ids;
    for (Size mode = 0, next = 0; mode < coo.order(); ++mode) {
      fetch_beyond(coo.ids[mode].data() + block.begin, block.size());
      if (mode == target) continue;
      tables[next] = factors[mode].data;
      ids[next++] = coo.ids[mode].data() + block.begin;
    }
    std::array<T, kBlock> values;
    load_values(coo.values, block, scale, values.data());
    std::array<Size, kBlock> places;
    std::copy_n(coo.ids[target].data() + block.begin, block.size(), places.data());
    kernels<T>().add_row_products({.count = block.size(),
                                   .values = values.data(),
                                   .modes = coo.order() - 1,
                                   .tables = tables.data(),
                                   .ids = ids.data(),
                                   .width = width,
                                   .places = places.data(),
                                   .out = sums});
  });
  return {out, out.data(), coo.extent(target), rank};
}

template <class T>
PaddedMatrix<T> mttkrp(const CsfPaths& paths, const std::vector<PaddedMatrix<T>>& factors,
                       Size target, double scale, Team& team) {
  const Csf& tree = paths.tree;
  std::vector<Size> extents;
  extents.reserve(tree.order());
  for (const CsfLevel& level : tree.levels) extents.push_back(level.extent);
  const Size rank = checked_rank(factors, extents, target);
  const Size width = padded<T>(rank);
  const Size rows = tree.levels[target].extent;
  const Size size = rows * width;
  const Matrix<const T> leaf_factor{factors.back().data, factors.back().rows, width};
  const Buffer<T> sums = target + 1 < tree.order()
                             ? fibre_sums(tree, leaf_factor, scale, kernels<T>(), team)
                             : Buffer<T>();
  const bool visits_leaves = sums.size() == 0;
  const Size visits = visits_leaves ? tree.nnz() : paths.fibres();
  Size workers = team.parts(visits * (width + tuning::kNodeOverhead), tuning::kMinFlopsPerThread);
  if (target > 0)
    workers = std::min(workers, affordable_copies(size * Size{sizeof(T)}, tree.nnz()));
  const bool is_leaf = target + 1 == tree.order();
  const Size stages = is_leaf && sizeof(T) == 4 ? visits / (kTermsPerRow * (rows + 64)) : 0;
  const Size shares = workers == 1 ? 1 : workers * tuning::kPortionsPerThread;
  const auto portions = even_portions(paths, std::max(shares, stages), visits_leaves);
  const Buffer<T> out(size);

  if (target == 0) {
    // Portions write apart but for their first slice, which each sums on the side.
    const Buffer<Id>& slices = paths.ids[0];
    const Buffer<T> firsts(length(portions) * width, 0);
    fill_with_zeros<T>(out, team);
    team.run(length(portions), [&](Size number) {
      const FlushUnderflow flush;
      FibreWalker<T> walker(paths, factors, sums.data(), target, scale, width, team);
      const auto [begin, end] = portions[number];
      const Size next =
          std::upper_bound(&slices[begin], slices.data() + end, slices[begin]) - slices.data();
      walker.add({begin, next}, firsts.data() + number * width, true);
      walker.add({next, end}, out.data());
    });
    for (Size number = 0; number < length(portions); ++number) {
      T* row = out.data() + slices[portions[number].begin] * width;
      for (Size r = 0; r < width; ++r) row[r] += firsts[number * width + r];
    }
    return {out, out.data(), rows, rank};
  }

  std::vector<Buffer<T>> copies(workers);
  team.run(workers, [&](Size worker) {
    const FlushUnderflow flush;
    copies[worker] = worker == 0 ? out : Buffer<T>(size);
    std::fill_n(copies[worker].data(), size, T{0});
    FibreWalker<T> walker(paths, factors, sums.data(), target, scale, width, team);
    const Buffer<T> recent(stages >= shares && stages > 1 ? size : 0, 0);
    T* const total = copies[worker].data();
    for (Size number = worker; number < length(portions); number += workers) {
      walker.add(portions[number], recent.size() > 0 ? recent.data() : total);
      for (Size i = 0; i < recent.size(); ++i) total[i] += std::exchange(recent[i], T{0});
    }
  });
  add_to_first(copies, size, team);
  return {out, out.data(), rows, rank};
}

template PaddedMatrix<float> mttkrp(const Coo&, const std::vector<PaddedMatrix<float>>&, Size,
                                    double, Team&);
template PaddedMatrix<double> mttkrp(const Coo&, const std::vector<PaddedMatrix<double>>&, Size,
                                     double, Team&);
template PaddedMatrix<float> mttkrp(const CsfPaths&, const std::vector<PaddedMatrix<float>>&, Size,
                                    double, Team&);
template PaddedMatrix<double> mttkrp(const CsfPaths&, const std::vector<PaddedMatrix<double>>&,
                                     Size, double, Team&);

}  // namespace tensketch
