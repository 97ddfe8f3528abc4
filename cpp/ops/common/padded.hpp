// Matrices whose rows are padded to whole vectors, as the kernels want them.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "kernels/dispatch.hpp"
#include "kernels/tuning.hpp"

namespace tensketch {

// Numbers per block in a plain pass over a matrix.
constexpr Size kCopyGrain = Size{1} << 15;

inline Size rows_per_block(Size cols) {
  return ceil_div(kCopyGrain, std::max<Size>(cols, 1));
}

template <class T>
Size padded(Size width) {
  return round_up(width, kernels<T>().lanes);
}

// The padding that `kernels_for` wants. It gives the same kernels for the padded width.
template <class T>
Size snug(Size width) {
  return round_up(width, kernels_for<T>(width).lanes);
}

template <class T>
bool outgrows_cache(Size rows, Size cols) {
  return rows * padded<T>(cols) * Size{sizeof(T)} > tuning::kCachedFactorBytes;
}

// Row r starts at data + r * padded<T>(cols). `storage` is empty if the numbers are borrowed.
template <class T>
struct PaddedMatrix {
  Buffer<T> storage;
  const T* data = nullptr;
  Size rows = 0;
  Size cols = 0;
};

template <class From, class To>
void copy_rows(Size rows, Size cols, const From* from, Size from_stride, To* to, Size to_stride) {
  for (Size row = 0; row < rows; ++row, from += from_stride, to += to_stride) {
    for (Size col = 0; col < cols; ++col) to[col] = static_cast<To>(from[col]);
  }
}

// `width` is the padded or the snug one.
template <class T>
Buffer<T> pad_rows(Matrix<const T> matrix, Size width, Team& team) {
  Buffer<T> result(matrix.rows * width);
  team.share_blocks(matrix.rows, rows_per_block(width), [&](Range block) {
    // The last rows are too near the end of the matrix for whole vectors.
    const Size near_end = matrix.rows - ceil_div(width, std::max<Size>(matrix.cols, 1));
    const Size cut = width == 0 ? block.begin : std::clamp(near_end, block.begin, block.end);
    kernels_for<T>(width).spread(cut - block.begin, matrix.cols, matrix.row(block.begin),
                                 result.data() + block.begin * width);
    T* rest = result.data() + cut * width;
    std::fill_n(rest, (block.end - cut) * width, T{0});
    copy_rows(block.end - cut, matrix.cols, matrix.row(cut), matrix.cols, rest, width);
  });
  return result;
}

template <class T>
Buffer<T> pad_rows(Matrix<const T> matrix, Team& team) {
  return pad_rows(matrix, padded<T>(matrix.cols), team);
}

template <class T>
void fill_with_zeros(std::span<T> numbers, Team& team) {
  team.share_blocks(length(numbers), kCopyGrain, [&](Range block) {
    std::fill_n(numbers.data() + block.begin, block.size(), T{0});
  });
}

// A copy that can be read for one vector past its end.
template <class T>
Buffer<T> with_overhang(const T* data, Size size) {
  Buffer<T> result(size + kernels<T>().lanes);
  std::fill(std::copy_n(data, size, result.data()), result.end(), T{0});
  return result;
}

// How many threads may each hold a private copy of `bytes` in a pass over `nnz` entries.
inline Size affordable_copies(Size bytes, Size nnz) {
  const Size budget = std::max(tuning::kCopyBytesPerEntry * nnz, tuning::kMinCopyBytes);
  return std::max<Size>(budget / std::max<Size>(bytes, 1), 1);
}

template <class T>
void add_to_first(const std::vector<Buffer<T>>& copies, Range cells) {
  T* __restrict sum = copies[0].data();
  for (Size copy = 1; copy < length(copies); ++copy) {
    const T* __restrict term = copies[copy].data();
    for (Size i = cells.begin; i < cells.end; ++i) sum[i] += term[i];
  }
}

template <class T>
void add_to_first(const std::vector<Buffer<T>>& copies, Size size, Team& team) {
  team.share_blocks(size, kCopyGrain, [&](Range block) { add_to_first(copies, block); });
}

// out = the sum of the threads' padded copies, in a fixed order. The first copy is overwritten.
template <class T>
void sum_copies(const std::vector<Buffer<T>>& copies, Size width, Matrix<T> out, Team& team) {
  team.share_blocks(out.rows, rows_per_block(width), [&](Range block) {
    add_to_first(copies, {block.begin * width, block.end * width});
    T* sum = copies[0].data() + block.begin * width;
    const Kernels<T>& fitting = kernels_for<T>(width);
    if (width ==
        round_up(out.cols, fitting.lanes)) {  // vectors are quicker than a copy of each row
      fitting.squeeze(1, block.size(), out.cols, sum, 0);
    } else if (width > out.cols) {
      return copy_rows(block.size(), out.cols, sum, width, out.row(block.begin), out.cols);
    }
    std::copy_n(sum, block.size() * out.cols, out.row(block.begin));
  });
}

}  // namespace tensketch
