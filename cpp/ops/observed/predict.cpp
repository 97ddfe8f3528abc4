#include "ops/observed/predict.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kEntriesPerPart = Size{1} << 13;  // how many a thread takes at a time

// One part's part of `core_gradient`.
double add_gradient(const SliceLists& lists, const OrderedTucker& model, double data_weight,
                    Range entries, double* sums, Team& team) {
  const Matrix<const double> factor = model.last_factor();
  const Size width = padded<double>(factor.cols);
  OrderedTucker::Walk down(model);
  OrderedTucker::Walk up(model);
  const Buffer<double> block(kDesignRows * width, 0.0);
  std::array<Id, kDesignRows> own{};
  std::vector<const Id*> ids(lists.order());
  Size slice = std::ranges::upper_bound(lists.starts, entries.begin) - lists.starts.begin() - 1;
  double total = 0;
  for (Size first = entries.begin; first < entries.end; first += kDesignRows) {
    team.checkpoint();
    const Size count = std::min(kDesignRows, entries.end - first);
    for (Size e = 0; e < count; ++e) {
      while (lists.starts[slice + 1] <= first + e) ++slice;
      own[e] = slice;
    }
    std::ranges::transform(model.modes(), ids.begin(), [&](Size mode) -> const Id* {
      return mode == lists.mode ? own.data() : lists.ids[mode].data() + first;
    });
    down.write_rows(count, ids.data(), block.data(), width);
    for (Size e = 0; e < count; ++e) {
      const double* row = factor.row(ids.back()[e]);
      double* h = block.data() + e * width;
      const double residual =
          data_weight * lists.values[first + e] - std::inner_product(h, h + factor.cols, row, 0.0);
      const double weighted =
          lists.weights.size() > 0 ? lists.weights[first + e] * residual : residual;
      total += weighted * residual;
      for (Size r = 0; r < factor.cols; ++r) h[r] = weighted * row[r];
    }
    up.add_rows(count, ids.data(), block.data(), width, sums);
  }
  up.add_rows(0, ids.data(), block.data(), width, sums);
  return total;
}

}  // namespace

template <class T>
void predict_cp(const IdColumns& columns, const std::vector<PaddedMatrix<T>>& factors,
                std::span<const double> weights, std::span<double> out, Team& team) {
  const Size rank = length(weights);
  const Size width = padded<T>(rank);
  std::vector<Size> extents;
  std::vector<const T*> tables;
  for (const auto& factor : factors) {
    require(factor.cols == rank, "a factor does not match the weights");
    extents.push_back(factor.rows);
    tables.push_back(factor.data);
  }
  require(rank > 0 && !factors.empty(), "the model is empty");
  check_ids(columns, extents, length(out), team);
  std::vector<const Id*> ids(columns.size());
  std::ranges::transform(columns, ids.begin(), [](auto column) { return column.data(); });
  team.share_blocks(length(out), kEntriesPerPart, [&](Range entries) {
    const Buffer<T> block(kDesignRows * width);
    for (Size first = entries.begin; first < entries.end; first += kDesignRows) {
      const Size count = std::min(kDesignRows, entries.end - first);
      kernels<T>().observed.hadamard_rows({length(ids), ids.data(), tables.data(), width,
                                           length(out), first, count, block.data(), width});
      for (Size e = 0; e < count; ++e) {
        out[first + e] =
            std::transform_reduce(weights.begin(), weights.end(), block.data() + e * width, 0.0);
      }
    }
  });
}

template void predict_cp(const IdColumns&, const std::vector<PaddedMatrix<float>>&,
                         std::span<const double>, std::span<double>, Team&);
template void predict_cp(const IdColumns&, const std::vector<PaddedMatrix<double>>&,
                         std::span<const double>, std::span<double>, Team&);

double core_gradient(const SliceLists& lists, const OrderedTucker& model, double data_weight,
                     Matrix<double> gradient, Team& team) {
  const Size size = model.padded_size();
  const Size parts = std::min(team.parts(lists.nnz(), kEntriesPerPart),
                              affordable_copies(size * Size{sizeof(double)}, lists.nnz()));
  std::vector<Buffer<double>> copies(parts);
  std::vector<double> totals(parts);
  team.run(parts, [&](Size part) {
    copies[part] = Buffer<double>(size, 0.0);
    totals[part] =
        add_gradient(lists, model, data_weight, Range{0, lists.nnz()}.portion(part, parts),
                     copies[part].data(), team);
  });
  sum_copies(copies, padded<double>(gradient.cols), gradient, team);
  return std::accumulate(totals.begin(), totals.end(), 0.0);
}

}  // namespace tensketch
