#include "ops/observed/row_batch.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "ops/matrix/active_set.hpp"
#include "ops/observed/slice_normals.hpp"

namespace tensketch {

namespace {

template <class T>
std::vector<T> finite_copy(std::span<const double> penalties) {
  std::vector<T> copy(penalties.size());
  std::ranges::transform(penalties, copy.begin(), [](double penalty) {
    return static_cast<T>(std::min<double>(penalty, std::numeric_limits<T>::max() / 1024));
  });
  return copy;
}

}  // namespace

void RowTotals::add(const RowTotals& other) {
  explained += other.explained;
  gross += other.gross;
  for (Size r = 0; r < length(squares); ++r) {
    squares[r] += other.squares[r];
    sums[r] += other.sums[r];
  }
}

template <class T>
RowBatch<T>::RowBatch(const RowRules<T>& rules, T* out, RowTotals& totals)
    : rules_(rules),
      out_(out),
      totals_(totals),
      rank_(rules.old.cols),
      lanes_(kernels<T>().lanes),
      width_(padded<T>(rank_)),
      is_bound_(rules.nonnegative || std::ranges::any_of(rules.l1, [](double s) { return s > 0; })),
      normal_(packed_size(rank_) * lanes_, T{0}),
      rows_(rank_ * lanes_, T{0}),
      work_(normal_.size() + 3 * rows_.size()),
      scores_(2 * lanes_),
      noise_(rank_ * lanes_, T{0}),
      ridge_(finite_copy<T>(rules.ridge)),
      l1_(finite_copy<T>(rules.l1)) {}

template <class T>
void RowBatch<T>::push(Size row) {
  if (count_ == 0) first_ = row;
  const T* old = rules_.old.data + row * width_;
  for (Size r = 0; r < rank_; ++r) {
    rows_[r * lanes_ + count_] = static_cast<T>(old[r] * rules_.old_scales[r]);
  }
  if (++count_ == lanes_) flush();
}

template <class T>
void RowBatch<T>::flush() {
  if (count_ == 0) return;
  double least_diagonal = 0;
  if (rules_.whole.data != nullptr) {
    subtract_from_whole();
    for (Size r = 0; r < rank_; ++r) {
      least_diagonal = std::max(least_diagonal, rules_.whole.row(r)[r]);
    }
  }
  const bool is_drawn = rules_.prior.data != nullptr;
  if (is_drawn) add_prior();
  // After an exact solve, one round of descent stays where it is and finds the scores.
  for (Size lane = 0; is_bound_ && rules_.rounds == 0 && lane < count_; ++lane) solve_exactly(lane);
  kernels<T>().observed.solve_lanes({rank_, normal_.data(), ridge_.data(), l1_.data(),
                                     static_cast<T>(least_diagonal), rules_.nonnegative,
                                     is_bound_ ? std::max<Size>(rules_.rounds, 1) : 0,
                                     static_cast<T>(rules_.relaxation), rows_.data(), work_.data(),
                                     scores_.data(), is_drawn ? noise_.data() : nullptr});

  for (Size lane = 0; lane < count_; ++lane) {
    T* row = out_ + (first_ + lane) * width_;
    for (Size r = 0; r < rank_; ++r) row[r] = rows_[r * lanes_ + lane];
    std::fill(row + rank_, row + width_, T{0});
    for (Size r = 0; r < rank_; ++r) {
      const double entry = row[r];
      totals_.squares[r] += entry * entry;
      totals_.sums[r] += std::abs(entry);
    }
    totals_.explained += scores_[lane];
    totals_.gross += scores_[lanes_ + lane];
  }
  count_ = 0;
}

template <class T>
void RowBatch<T>::subtract_from_whole() {
  T* cell = normal_.data();
  for (Size r = 0; r < rank_; ++r) {
    for (Size c = 0; c <= r; ++c, cell += lanes_) {
      const T whole = static_cast<T>(rules_.whole.row(r)[c]);
      const T least = c == r ? T{0} : std::numeric_limits<T>::lowest();
      for (Size lane = 0; lane < count_; ++lane) cell[lane] = std::max(whole - cell[lane], least);
    }
  }
  for (Size r = 0; r < rank_; ++r, cell += lanes_) {
    for (Size lane = 0; lane < count_; ++lane) {
      cell[lane] = static_cast<T>(rules_.products.row(first_ + lane)[r]);
    }
  }
}

template <class T>
void RowBatch<T>::add_prior() {
  T* cell = normal_.data();
  for (Size r = 0; r <= rank_; ++r) {
    for (Size c = 0; c < std::min(r + 1, rank_); ++c, cell += lanes_) {
      const T added = static_cast<T>(rules_.prior.row(r)[c]);
      for (Size lane = 0; lane < count_; ++lane) cell[lane] += added;
    }
  }
  for (Size lane = 0; lane < count_; ++lane) {
    const double* noise = rules_.noise.row(first_ + lane);
    for (Size r = 0; r < rank_; ++r) noise_[r * lanes_ + lane] = static_cast<T>(noise[r]);
  }
}

template <class T>
void RowBatch<T>::solve_exactly(Size lane) {
  const auto packed = [&](Size r, Size c) -> double {
    return normal_[(r * (r + 1) / 2 + c) * lanes_ + lane] + (r == c ? ridge_[r] : T{0});
  };
  std::vector<double> scales(rank_), unit(rank_ * rank_), product(rank_), l1(rank_), row(rank_);
  for (Size r = 0; r < rank_; ++r) {
    scales[r] = packed(r, r) > 0 ? 1 / std::sqrt(packed(r, r)) : 0.0;
    for (Size c = 0; c <= r; ++c) {
      unit[r * rank_ + c] = unit[c * rank_ + r] = packed(r, c) * scales[r] * scales[c];
    }
    product[r] = packed(rank_, r) * scales[r];
    l1[r] = l1_[r] * scales[r];
  }
  Team alone(1, [] { return false; });
  solve_rows_exactly(
      {{product.data(), 1, rank_}, {unit.data(), rank_, rank_}, l1, rules_.nonnegative},
      {row.data(), 1, rank_}, alone);
  for (Size r = 0; r < rank_; ++r) rows_[r * lanes_ + lane] = static_cast<T>(row[r] * scales[r]);
}

template class RowBatch<float>;
template class RowBatch<double>;

}  // namespace tensketch
