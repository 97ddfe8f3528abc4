#include "ops/tile_product.hpp"

#include <algorithm>
#include <array>
#include <functional>
#include <numeric>

#include "base/blas.hpp"
#include "ops/padded.hpp"

namespace tensketch {

namespace {

Size product(const std::vector<Size>& sides, Size begin, Size end) {
  return std::accumulate(sides.begin() + begin, sides.begin() + end, Size{1}, std::multiplies());
}

bool suits_blas(Size rank) {
  return rank > tuning::kOwnColumnsPerVectorByte * kernels<double>().lanes * Size{sizeof(double)};
}

// Copies the tile so that each fibre is a row.
template <class T>
const T* fibres_as_rows(const Folded<T>& tile, std::vector<T>& storage) {
  storage.resize(tile.before() * tile.after * tile.side);
  T* out = storage.data();
  for (const Size slab : tile.slabs) {
    for (Size a = 0; a < tile.after; ++a) {
      const T* from = tile.data + slab + a;
      for (Size i = 0; i < tile.side; ++i) *out++ = from[i * tile.stride];
    }
  }
  return storage.data();
}

}  // namespace

template <class T>
Folded<T> fold(const T* data, const std::vector<Size>& sides, Size axis) {
  const Size after = product(sides, axis + 1, length(sides));
  std::vector<Size> slabs(product(sides, 0, axis));
  for (Size b = 0; b < length(slabs); ++b) slabs[b] = b * sides[axis] * after;
  return {data, std::move(slabs), sides[axis], after, after};
}

template <class T>
void TileMultiplier<T>::times(const Folded<T>& tile, Matrix<const T> matrix, T* out) {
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
void TileMultiplier<T>::times_rows(const T* rows, Size count, Size spacing, Matrix<const T> matrix,
                                   T* out) {
  const Size rank = matrix.cols;
  if (suits_blas(rank)) {
    gemm<T>({count, rank, matrix.rows}, {rows, spacing}, {matrix.data, rank}, out, rank);
    return;
  }
  const Size lanes = kernels<T>().lanes;
  if (matrix.data != panels_of_.data || matrix.rows != panels_of_.rows) {
    panels_ = Buffer<T>(padded<T>(rank) * matrix.rows);
    for (Size column = 0; column < rank; column += lanes) {
      for (Size k = 0; k < matrix.rows; ++k) {
        std::copy_n(matrix.row(k) + column, lanes,
                    panels_.data() + column * matrix.rows + k * lanes);
      }
    }
    panels_of_ = matrix;
  }
  kernels<T>().fibres_product({.count = count,
                               .depth = matrix.rows,
                               .rank = rank,
                               .fibres = rows,
                               .spacing = spacing,
                               .matrix = panels_.data(),
                               .out = out});
}

template <class T>
void TileMultiplier<T>::times_slab(const T* slab, Size stride, Size after, Matrix<const T> matrix,
                                   T* out) {
  const Size rank = matrix.cols;
  if (suits_blas(rank)) {
    gemm<T>({rank, after, matrix.rows}, {matrix.data, rank, true}, {slab, stride}, out, after);
    return;
  }
  kernels<T>().slab_product({.depth = matrix.rows,
                             .rank = rank,
                             .width = after,
                             .matrix = matrix.data,
                             .slab = slab,
                             .stride = stride,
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

namespace {

// The inner product of each fibre with a column of the matrix, which changes every `run` fibres.
template <class T>
void tied_fibres(const T* fibres, Size count, Size run, Matrix<const T> matrix, T* out) {
  constexpr Size kSums = 16;  // apart, so that the compiler may add them in vectors
  const Size side = matrix.rows;
  std::vector<T> columns(matrix.size());
  for (Size i = 0; i < side; ++i) {
    for (Size k = 0; k < matrix.cols; ++k) columns[k * side + i] = matrix.row(i)[k];
  }
  for (Size b = 0; b < count; ++b) {
    const T* fibre = fibres + b * side;
    const T* column = columns.data() + b / run % matrix.cols * side;
    std::array<T, kSums> sums{};
    Size i = 0;
    for (; i + kSums <= side; i += kSums) {
      for (Size lane = 0; lane < kSums; ++lane) sums[lane] += fibre[i + lane] * column[i + lane];
    }
    const T rest = std::inner_product(fibre + i, fibre + side, column + i, T{0});
    out[b] = i == 0 ? rest : std::reduce(sums.begin(), sums.end(), rest);
  }
}

}  // namespace

template <class T>
void tied_product(const T* tile, const std::vector<Size>& sides, Size axis, Size tied,
                  Matrix<const T> matrix, T* out) {
  const Size side = sides[axis];
  const Size before = product(sides, 0, axis);
  const Size after = product(sides, axis + 1, length(sides));
  // The column changes every `run` slabs, or every `run` entries of a line.
  const Size run = product(sides, tied + 1, tied < axis ? axis : length(sides));
  if (after == 1 && tied < axis) {
    tied_fibres(tile, before, run, matrix, out);
    return;
  }
  std::fill_n(out, before * after, T{0});
  for (Size b = 0; b < before; ++b) {
    T* __restrict sums = out + b * after;
    for (Size i = 0; i < side; ++i) {
      const T* __restrict line = tile + (b * side + i) * after;
      const T* __restrict row = matrix.row(i);
      if (tied < axis) {
        const T weight = row[b / run % matrix.cols];
        for (Size a = 0; a < after; ++a) sums[a] += weight * line[a];
      } else if (run == 1) {
        for (Size a = 0; a < after; a += matrix.cols) {
          for (Size k = 0; k < matrix.cols; ++k) sums[a + k] += row[k] * line[a + k];
        }
      } else {
        for (Size a = 0, k = 0; a < after; a += run, k = k + 1 == matrix.cols ? 0 : k + 1) {
          for (Size j = a; j < a + run; ++j) sums[j] += row[k] * line[j];
        }
      }
    }
  }
}

template class TileMultiplier<float>;
template class TileMultiplier<double>;
template Folded<float> fold(const float*, const std::vector<Size>&, Size);
template Folded<double> fold(const double*, const std::vector<Size>&, Size);
template void tied_product(const float*, const std::vector<Size>&, Size, Size, Matrix<const float>,
                           float*);
template void tied_product(const double*, const std::vector<Size>&, Size, Size,
                           Matrix<const double>, double*);

}  // namespace tensketch
