// Non-owning views, and the integer types that the whole core shares.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>

namespace tensketch {

using Size = std::ptrdiff_t;

// The position of an index among the non-empty slices of its mode.
using Id = std::uint32_t;

template <class Container>
constexpr Size length(const Container& container) {
  return static_cast<Size>(container.size());
}

constexpr Size ceil_div(Size value, Size step) {
  return (value + step - 1) / step;
}
constexpr Size round_up(Size value, Size step) {
  return ceil_div(value, step) * step;
}

// A half-open range of positions.
struct Range {
  Size begin = 0;
  Size end = 0;

  [[nodiscard]] constexpr Size size() const { return end - begin; }

  // One of `parts` nearly equal portions.
  [[nodiscard]] constexpr Range portion(Size part, Size parts) const {
    return {begin + size() * part / parts, begin + size() * (part + 1) / parts};
  }
};

// A row-major matrix with no gaps.
template <class T>
struct Matrix {
  T* data = nullptr;
  Size rows = 0;
  Size cols = 0;

  [[nodiscard]] T* row(Size index) const { return data + index * cols; }
  [[nodiscard]] Size size() const { return rows * cols; }
};

// A matrix whose rows may have gaps between them.
template <class T>
struct SpacedRows {
  const T* data;
  Size rows;
  Size cols;
  Size stride = cols;

  [[nodiscard]] const T* row(Size number) const { return data + number * stride; }
  // From the first entry of a run of rows to its last.
  [[nodiscard]] Size reach(Size count) const { return (count - 1) * stride + cols; }
};

template <class T>
SpacedRows<std::remove_const_t<T>> spaced(Matrix<T> matrix) {
  return {matrix.data, matrix.rows, matrix.cols};
}

}  // namespace tensketch
