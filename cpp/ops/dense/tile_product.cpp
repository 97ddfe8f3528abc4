#include "ops/dense/tile_product.hpp"

#include <algorithm>
#include <functional>
#include <numeric>
#include <type_traits>

#include "base/blas.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

Size product(const std::vector<Size>& sides, Size begin, Size end) {
  return std::accumulate(sides.begin() + begin, sides.begin() + end, Size{1}, std::multiplies());
}

template <class T, class Stored>
const DenseProducts<T, Stored>& products() {
  if constexpr (std::is_same_v<T, Stored>) {
    return kernels<T>().products;
  } else {
    return kernels<T>().products_of_doubles;
  }
}

// Copies the tile so that each fibre is a row.
template <class T, class Stored>
const T* fibres_as_rows(const Folded<Stored>& tile, std::vector<T>& storage) {
  storage.resize(tile.before() * tile.after * tile.side);
  T* out = storage.data();
  for (const Size slab : tile.slabs) {
    for (Size a = 0; a < tile.after; ++a) {
      const Stored* from = tile.data + slab + a;
      for (Size i = 0; i < tile.side; ++i) *out++ = static_cast<T>(from[i * tile.stride]);
    }
  }
  return storage.data();
}

}  // namespace

bool suits_blas(Size rank) {
  return rank > tuning::kOwnColumnsPerVectorByte * kernels<double>().lanes * Size{sizeof(double)};
}

template <class T>
const T* Panels<T>::of(Matrix<const T> matrix, Size width) {
  if (matrix.data == matrix_.data && matrix.rows == matrix_.rows && matrix.cols == matrix_.cols &&
      width == width_) {
    return storage_.data();
  }
  const Size size = round_up(matrix.cols, width) * matrix.rows;
  if (storage_.size() < size) storage_ = Buffer<T>(size);
  std::fill_n(storage_.data() + size - width * matrix.rows, width * matrix.rows, T{0});
  for (Size column = 0; column < matrix.cols; column += width) {
    copy_rows(matrix.rows, std::min(width, matrix.cols - column), matrix.data + column, matrix.cols,
              storage_.data() + column * matrix.rows, width);
  }
  matrix_ = matrix;
  width_ = width;
  return storage_.data();
}

template <class T>
Folded<T> fold(const T* data, const std::vector<Size>& sides, Size axis) {
  const Size after = product(sides, axis + 1, length(sides));
  std::vector<Size> slabs(product(sides, 0, axis));
  for (Size b = 0; b < length(slabs); ++b) slabs[b] = b * sides[axis] * after;
  return {data, std::move(slabs), sides[axis], after, after};
}

template <class T>
template <class Stored>
void TileMultiplier<T>::times(const Folded<Stored>& tile, Matrix<const T> matrix, T* out) {
  const Size rank = matrix.cols;
  if (tile.after == 1) {
    times_rows(tile.data + tile.slabs[0], tile.before(), tile.spacing(), matrix, out);
  } else if (tile.after >= tuning::kShortestRun) {
    for (const Size slab : tile.slabs) {
      times_slab(tile.data + slab, tile.stride, tile.after, matrix, out);
      out += rank * tile.after;
    }
  } else {
    const Size count = tile.before() * tile.after;
    spare_.resize(count * rank + kernels<T>().lanes);
    times_rows(fibres_as_rows(tile, turned_), count, tile.side, matrix, spare_.data());
    for (Size b = 0; b < tile.before(); ++b) {
      const T* from = spare_.data() + b * tile.after * rank;
      for (Size r = 0; r < rank; ++r) {
        for (Size a = 0; a < tile.after; ++a) *out++ = from[a * rank + r];
      }
    }
  }
}

template <class T>
template <class Stored>
void TileMultiplier<T>::times_rows(const Stored* rows, Size count, Size spacing,
                                   Matrix<const T> matrix, T* out) {
  const Size rank = matrix.cols;
  if constexpr (!std::is_same_v<T, Stored>) {
    turned_.resize(tuning::kProductRows * matrix.rows);
  } else if (suits_blas(rank)) {
    gemm<T>({count, rank, matrix.rows}, {rows, spacing}, {matrix.data, rank}, out, rank);
    return;
  }
  products<T, Stored>().fibres({.count = count,
                                .depth = matrix.rows,
                                .rank = rank,
                                .fibres = rows,
                                .spacing = spacing,
                                .matrix = for_rows_.of(matrix, kernels<T>().lanes),
                                .converted = turned_.data(),
                                .out = out});
}

template <class T>
template <class Stored>
void TileMultiplier<T>::times_slab(const Stored* slab, Size stride, Size after,
                                   Matrix<const T> matrix, T* out) {
  const Size rank = matrix.cols;
  if constexpr (std::is_same_v<T, Stored>) {
    if (suits_blas(rank)) {
      gemm<T>({rank, after, matrix.rows}, {matrix.data, rank, true}, {slab, stride}, out, after);
      return;
    }
  }
  const Size panel_width = kernels<T>().slab_panel_width(rank, after);
  products<T, Stored>().slab({.depth = matrix.rows,
                              .rank = rank,
                              .width = after,
                              .matrix = for_slabs_.of(matrix, panel_width),
                              .panel_width = panel_width,
                              .slab = slab,
                              .stride = stride,
                              .out = out});
}

template <class T>
template <class Stored>
void TileMultiplier<T>::cross_narrow(const Folded<Stored>& wide, const Folded<T>& narrow, T* out) {
  const Size lanes = kernels<T>().lanes;
  const Size depth = wide.after;
  turned_.resize(tuning::kProductRows * depth);
  spare_.assign(padded<T>(narrow.side) * depth, 0);
  for (Size r = 0; r < narrow.side; ++r) {
    const T* from = narrow.data + narrow.slabs[0] + r * narrow.stride;
    T* to = spare_.data() + r / lanes * lanes * depth + r % lanes;
    for (Size a = 0; a < depth; ++a) to[a * lanes] = from[a];
  }
  products<T, Stored>().fibres({.count = wide.side,
                                .depth = depth,
                                .rank = narrow.side,
                                .fibres = wide.data + wide.slabs[0],
                                .spacing = wide.stride,
                                .matrix = spare_.data(),
                                .converted = turned_.data(),
                                .out = out});
}

template <class T>
void TileMultiplier<T>::cross(const Folded<T>& left, const Folded<T>& right, bool symmetric,
                              T* out) {
  // Each operand is given with a row for each index of its axis.
  const auto multiply = [&](Operand<T> a, Operand<T> b, Size depth, bool accumulate) {
    if (symmetric) return syrk<T>(left.side, depth, a, out, accumulate);
    b.transposed = !b.transposed;
    gemm<T>({left.side, right.side, depth}, a, b, out, right.side, accumulate);
  };
  const auto as_columns = [](const Folded<T>& tile, std::vector<T>& storage) -> Operand<T> {
    if (tile.after == 1) return {tile.data + tile.slabs[0], tile.spacing(), true};
    return {fibres_as_rows(tile, storage), tile.side, true};
  };
  if (left.after < tuning::kShortestGramRun) {
    const Operand<T> columns = as_columns(left, turned_);
    multiply(columns, symmetric ? columns : as_columns(right, spare_), left.before() * left.after,
             false);
    return;
  }
  for (Size b = 0; b < left.before(); ++b) {
    multiply({left.data + left.slabs[b], left.stride}, {right.data + right.slabs[b], right.stride},
             left.after, b > 0);
  }
}

template <class T>
void tied_product(const T* tile, const std::vector<Size>& sides, Size axis, Size tied,
                  Matrix<const T> matrix, T* out) {
  TiedProduct<T> task{.before = product(sides, 0, axis),
                      .side = sides[axis],
                      .after = product(sides, axis + 1, length(sides)),
                      .rank = matrix.cols,
                      .run = product(sides, tied + 1, tied < axis ? axis : length(sides)),
                      .is_tied_above = tied < axis,
                      .tile = tile,
                      .matrix = matrix.data,
                      .out = out};
  if (task.after > 1 || !task.is_tied_above) {
    kernels<T>().tied_lines(task);
    return;
  }
  Panels<T> columns;
  task.matrix = columns.of(matrix, 1);
  kernels<T>().tied_fibres(task);
}

template class TileMultiplier<float>;
template class TileMultiplier<double>;
template void TileMultiplier<float>::times(const Folded<float>&, Matrix<const float>, float*);
template void TileMultiplier<float>::times(const Folded<double>&, Matrix<const float>, float*);
template void TileMultiplier<double>::times(const Folded<double>&, Matrix<const double>, double*);
template void TileMultiplier<float>::cross_narrow(const Folded<double>&, const Folded<float>&,
                                                  float*);
template void TileMultiplier<double>::cross_narrow(const Folded<double>&, const Folded<double>&,
                                                   double*);
template Folded<float> fold(const float*, const std::vector<Size>&, Size);
template Folded<double> fold(const double*, const std::vector<Size>&, Size);
template void tied_product(const float*, const std::vector<Size>&, Size, Size, Matrix<const float>,
                           float*);
template void tied_product(const double*, const std::vector<Size>&, Size, Size,
                           Matrix<const double>, double*);

}  // namespace tensketch
