#include "ops/matrix/factor_update.hpp"

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "base/denormals.hpp"
#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kRows = 64;  // a multiple of what descend_columns takes at once

// One thread's buffers and sums.
template <class T>
class RowUpdater {
 public:
  RowUpdater(const FactorUpdate<T>& update, const T* solution)
      : update_(update),
        solution_(solution),
        rank_(update.product.cols),
        width_(padded<T>(rank_)),
        scales_(width_, 0),
        terms_((rank_ + 1) * width_),
        targets_(rank_ * kRows, 0),
        columns_(rank_ * kRows, 0),
        sums((rank_ + 1) * width_, 0) {
    std::ranges::copy(update.old_scales, scales_.data());
    std::iota(ids_.begin(), ids_.end(), 0);
  }

  void run(Range rows, T* out) {
    const T* product = update_.product.data + rows.begin * width_;
    const T* old = update_.old.data + rows.begin * width_;
    kernels_.row_products({.count = rows.size(),
                           .rows = product,
                           .row_stride = width_,
                           .row_ids = nullptr,
                           .matrices = solution_,
                           .matrix_stride = 0,
                           .parents = zeros_.data(),
                           .depth = rank_,
                           .width = width_,
                           .out = out,
                           .out_stride = width_,
                           .out_ids = nullptr});
    if (update_.rounds > 0) descend(rows.size(), old, out);
    kernels_.relax_rows({.count = rows.size(),
                         .width = width_,
                         .old = old,
                         .old_scales = scales_.data(),
                         .relaxation = update_.relaxation,
                         .clips = update_.nonnegative,
                         .rows = out,
                         .others = product,
                         .inner = terms_.data() + rank_ * width_});
    const std::array<Id, 2> bounds{0, static_cast<Id>(rows.size())};
    kernels_.outer_sums({.parents = 1,
                         .bounds = bounds.data(),
                         .continues = false,
                         .ids = ids_.data(),
                         .factor = out,
                         .rank = rank_,
                         .factor_stride = width_,
                         .vectors = out,
                         .vector_stride = width_,
                         .width = width_,
                         .out = terms_.data(),
                         .out_stride = 0});
    double* __restrict sum = sums.data();
    const T* __restrict term = terms_.data();
    for (Size i = 0; i < (rank_ + 1) * width_; ++i) sum[i] += term[i];
  }

 private:
  // The rows are turned into columns, so that a vector holds one entry of many rows.
  void descend(Size count, const T* old, T* rows) {
    for (Size row = 0; row < count; ++row) {
      for (Size r = 0; r < rank_; ++r) {
        targets_[r * kRows + row] = rows[row * width_ + r];
        columns_[r * kRows + row] = old[row * width_ + r] * scales_[r];
      }
    }
    kernels_.descend_columns({.rank = rank_,
                              .count = kRows,
                              .rounds = update_.rounds,
                              .coupling = update_.coupling.data,
                              .thresholds = update_.thresholds.data(),
                              .nonnegative = update_.nonnegative,
                              .targets = targets_.data(),
                              .columns = columns_.data()});
    for (Size row = 0; row < count; ++row) {
      for (Size r = 0; r < rank_; ++r) rows[row * width_ + r] = columns_[r * kRows + row];
    }
  }

  const FactorUpdate<T>& update_;
  const Kernels<T>& kernels_ = kernels<T>();
  const T* solution_;
  Size rank_;
  Size width_;
  Buffer<T> scales_;
  Buffer<T> terms_;
  Buffer<T> targets_;
  Buffer<T> columns_;
  std::array<Id, kRows> ids_{};
  std::array<Id, kRows> zeros_{};

 public:
  Buffer<double> sums;  // the Gram matrix, and the inner products as one more row
};

}  // namespace

template <class T>
PaddedMatrix<T> update_factor(const FactorUpdate<T>& update, Matrix<double> gram,
                              Matrix<double> inner, Team& team) {
  const Size rows = update.product.rows;
  const Size rank = update.product.cols;
  const auto is_square = [&](const auto& matrix) {
    return matrix.rows == rank && matrix.cols == rank;
  };
  require(update.old.rows == rows && update.old.cols == rank && length(update.old_scales) == rank &&
              is_square(update.solution) && is_square(update.coupling) && is_square(gram) &&
              inner.size() == rank && length(update.thresholds) == rank,
          "the matrices do not match");
  const Size width = padded<T>(rank);
  const Buffer<T> solution = pad_rows(update.solution, team);
  const Buffer<T> out(rows * width);
  const Size parts = team.parts(rows * width * rank * 2, tuning::kMinFlopsPerThread);
  std::vector<Buffer<double>> sums(parts);
  team.run(parts, [&](Size part) {
    const FlushUnderflow flush;
    RowUpdater<T> updater(update, solution.data());
    const Range mine = Range{0, rows}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kRows) {
      updater.run({begin, std::min(begin + kRows, mine.end)}, out.data() + begin * width);
      team.checkpoint();
    }
    sums[part] = updater.sums;
  });
  sum_copies(sums, width, gram, team);
  for (Size r = 0; r < rank; ++r) {
    inner.data[r] = 0;
    for (const auto& sum : sums) inner.data[r] += sum[rank * width + r];
  }
  return {out, out.data(), rows, rank};
}

template PaddedMatrix<float> update_factor(const FactorUpdate<float>&, Matrix<double>,
                                           Matrix<double>, Team&);
template PaddedMatrix<double> update_factor(const FactorUpdate<double>&, Matrix<double>,
                                            Matrix<double>, Team&);

}  // namespace tensketch
