// Factor rows that are solved together, one in each lane of a vector.
#pragma once

#include <span>
#include <vector>

#include "ops/common/padded.hpp"

namespace tensketch {

// A row a minimises |H a - x|^2 / 2 + sum_r (ridge[r] / 2 * a[r]^2 + l1[r] * |a[r]|).
template <class T>
struct RowRules {
  PaddedMatrix<T> old;  // the rows to start from, once multiplied by `old_scales`
  std::span<const double> old_scales;
  std::span<const double> ridge;
  std::span<const double> l1;
  bool nonnegative = false;
  Size rounds = 0;  // of coordinate descent where a sign or l1 binds; 0 solves such rows exactly
  double relaxation = 1;
  // If given, the lists hold the gaps: H'H is `whole` less their sums, and H'x is in `products`.
  Matrix<const double> whole;
  Matrix<const double> products;
  // If given, each row is drawn from its posterior. `prior` is added to H'H, with a last row that
  // is added to H'x, and `noise` has a row of normals for each slice, of the data's noise level.
  Matrix<const double> prior{};
  Matrix<const double> noise{};
};

struct RowTotals {
  double explained = 0;         // |x|^2 - |H a - x|^2
  double gross = 0;             // the energies of the terms, each taken alone
  std::vector<double> squares;  // of each column
  std::vector<double> sums;     // of its magnitudes

  explicit RowTotals(Size rank) : squares(rank), sums(rank) {}
  void add(const RowTotals& other);
};

template <class T>
class RowBatch {
 public:
  RowBatch(const RowRules<T>& rules, T* out, RowTotals& totals);

  // Where the next row's packed normal equations go, one in every `step()` numbers.
  [[nodiscard]] T* slot() const { return normal_.data() + count_; }
  [[nodiscard]] Size step() const { return lanes_; }

  // Takes what is in the slot as the equations of this row. Rows must follow each other.
  void push(Size row);
  void flush();

 private:
  void subtract_from_whole();
  void add_prior();
  void solve_exactly(Size lane);

  const RowRules<T>& rules_;
  T* out_;
  RowTotals& totals_;
  Size rank_, lanes_, width_;
  Size first_ = 0, count_ = 0;
  bool is_bound_;
  Buffer<T> normal_, rows_, work_, scores_, noise_;
  std::vector<T> ridge_, l1_;
};

}  // namespace tensketch
