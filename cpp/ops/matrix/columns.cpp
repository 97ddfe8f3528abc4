#include "ops/matrix/columns.hpp"

#include <algorithm>
#include <functional>
#include <ranges>
#include <vector>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

// Combines term(entry) down each column, from zero.
template <class T, class Term, class Combine>
void reduce_columns(SpacedRows<T> matrix, Term term, Combine combine, std::span<double> out,
                    Team& team) {
  require(length(out) == matrix.cols, "the result does not match the matrix");
  std::vector<std::vector<double>> partial(team.parts(matrix.rows * matrix.cols, kCopyGrain));
  team.run(length(partial), [&](Size part) {
    partial[part].resize(matrix.cols);
    double* __restrict found = partial[part].data();
    const Range mine = Range{0, matrix.rows}.portion(part, length(partial));
    for (Size row = mine.begin; row < mine.end; ++row) {
      const T* __restrict from = matrix.row(row);
      for (Size j = 0; j < matrix.cols; ++j) found[j] = combine(found[j], term(from[j]));
    }
  });
  std::ranges::fill(out, 0);
  for (const auto& found : partial) std::ranges::transform(out, found, out.begin(), combine);
}

}  // namespace

template <class T>
void column_peaks(SpacedRows<T> matrix, std::span<double> out, Team& team) {
  const auto larger = [](double a, double b) {
    const double high = a > b ? a : b;
    const double low = a < b ? a : b;
    return -low > high ? low : high;
  };
  reduce_columns(matrix, [](double entry) { return entry; }, larger, out, team);
}

template <class T>
void column_sums(SpacedRows<T> matrix, std::span<double> out, Team& team) {
  reduce_columns(matrix, [](double entry) { return entry; }, std::plus(), out, team);
}

template <class T>
void column_energies(SpacedRows<T> matrix, double scale, std::span<double> out, Team& team) {
  const auto square = [scale](double entry) { return (entry * scale) * (entry * scale); };
  reduce_columns(matrix, square, std::plus(), out, team);
}

template <class From, class To>
void weigh_columns(SpacedRows<From> matrix, std::span<const std::int64_t> columns, double scale,
                   std::span<const double> weights, Matrix<To> out, Team& team) {
  const auto exists = [&](std::int64_t column) { return column >= 0 && column < matrix.cols; };
  require(out.rows == matrix.rows && out.cols == length(columns) && out.cols == length(weights) &&
              std::ranges::all_of(columns, exists),
          "the columns do not match the matrix");
  // Columns that stay in their order are read in whole vectors.
  const bool is_in_order = std::ranges::equal(columns, std::views::iota(Size{0}, out.cols));
  team.share_blocks(out.rows, rows_per_block(out.cols), [&, scale, is_in_order](Range block) {
    for (Size row = block.begin; row < block.end; ++row) {
      const From* __restrict from = matrix.row(row);
      To* __restrict to = out.row(row);
      const auto weigh = [&](auto column) {
        for (Size j = 0; j < out.cols; ++j) {
          to[j] = static_cast<To>(from[column(j)] * scale * weights[j]);
        }
      };
      is_in_order ? weigh(std::identity()) : weigh([&](Size j) { return columns[j]; });
    }
  });
}

template void column_peaks(SpacedRows<float>, std::span<double>, Team&);
template void column_peaks(SpacedRows<double>, std::span<double>, Team&);
template void column_sums(SpacedRows<float>, std::span<double>, Team&);
template void column_sums(SpacedRows<double>, std::span<double>, Team&);
template void column_energies(SpacedRows<float>, double, std::span<double>, Team&);
template void column_energies(SpacedRows<double>, double, std::span<double>, Team&);
template void weigh_columns(SpacedRows<float>, std::span<const std::int64_t>, double,
                            std::span<const double>, Matrix<float>, Team&);
template void weigh_columns(SpacedRows<float>, std::span<const std::int64_t>, double,
                            std::span<const double>, Matrix<double>, Team&);
template void weigh_columns(SpacedRows<double>, std::span<const std::int64_t>, double,
                            std::span<const double>, Matrix<float>, Team&);
template void weigh_columns(SpacedRows<double>, std::span<const std::int64_t>, double,
                            std::span<const double>, Matrix<double>, Team&);

}  // namespace tensketch
