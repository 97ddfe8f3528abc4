#include "ops/sparse/fibre_sums.hpp"

#include <algorithm>
#include <cstring>

#include "base/denormals.hpp"

namespace tensketch {

namespace {

template <class T>
struct Kept {
  Buffer<T> factor;
  double scale;
  const Kernels<T>* kernels;
  Buffer<T> sums;
};

bool is_worth_keeping(const Csf& tree, Size row_bytes) {
  const Size bytes = tree.nodes(tree.order() - 2) * std::max<Size>(row_bytes, 64);
  return bytes > 0 && bytes <= tuning::kFibreSumBytesPerEntry * tree.nnz();
}

template <class T>
Buffer<T> sum_fibres(const Csf& tree, Matrix<const T> factor, double scale,
                     const Kernels<T>& fitting, Team& team) {
  constexpr Size kEntriesAtOnce = 2048;
  const Buffer<Id>& starts = tree.levels[tree.order() - 2].children;
  const Buffer<T> sums((starts.size() - 1) * factor.cols);
  const auto fibre_from = [&](Size entry) -> Size {
    return std::ranges::lower_bound(starts, entry) - starts.begin();
  };
  const Size parts = team.fine_parts(tree.nnz() * (factor.cols + tuning::kNodeOverhead),
                                     tuning::kMinFlopsPerThread);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    const Buffer<T> values(kEntriesAtOnce + kMaxFibreLength);
    // A part takes the fibres that start in it.
    const Range mine = Range{0, tree.nnz()}.portion(part, parts);
    for (Size first = fibre_from(mine.begin), batch = 1; starts[first] < mine.end; ++batch) {
      const Size end = fibre_from(std::min(starts[first] + kEntriesAtOnce, mine.end));
      fitting.gather_leaves(
          leaves_of(tree, {starts[first], starts[end]}, scale, factor.cols, values.data()),
          factor.data, factor.cols, sums.data() + first * factor.cols);
      first = end;
      if (batch % 16 == 0) team.checkpoint();
    }
  });
  return sums;
}

}  // namespace

template <class T>
Buffer<T> fibre_sums(const Csf& tree, Matrix<const T> factor, double scale,
                     const Kernels<T>& fitting, Team& team) {
  if (!is_worth_keeping(tree, factor.cols * Size{sizeof(T)})) return {};
  if (const auto old = tree.memo->take<Kept<T>>();
      old && old->scale == scale && old->kernels == &fitting &&
      old->factor.size() == factor.size() &&
      std::memcmp(old->factor.data(), factor.data, factor.size() * sizeof(T)) == 0) {
    tree.memo->keep(*old);
    return old->sums;
  }
  const Kept<T> found{Buffer<T>(factor.size()), scale, &fitting,
                      sum_fibres(tree, factor, scale, fitting, team)};
  std::copy_n(factor.data, factor.size(), found.factor.data());
  tree.memo->keep(found);
  return found.sums;
}

template Buffer<float> fibre_sums(const Csf&, Matrix<const float>, double, const Kernels<float>&,
                                  Team&);
template Buffer<double> fibre_sums(const Csf&, Matrix<const double>, double, const Kernels<double>&,
                                   Team&);

}  // namespace tensketch
