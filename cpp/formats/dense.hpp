// A dense array of any number type and any strides, read a tile at a time.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "base/numbers.hpp"
#include "base/views.hpp"

namespace tensketch {

// A range for each axis.
using Tile = std::vector<Range>;

// Reading is quickest when the strides fall from the first axis to the last.
struct DenseView {
  const std::byte* data;
  NumberType type;
  std::vector<Size> shape;
  std::vector<Size> strides;  // in bytes

  [[nodiscard]] Size order() const { return length(shape); }

  // Whether its numbers can be read through pointers to T, in rising order.
  template <class T>
  [[nodiscard]] bool holds() const {
    constexpr Size kBytes = sizeof(T);
    const auto is_odd = [](Size stride) { return stride < 0 || stride % kBytes != 0; };
    return type.kind == 'f' && type.bytes == kBytes &&
           reinterpret_cast<std::uintptr_t>(data) % kBytes == 0 &&
           std::ranges::none_of(strides, is_odd);
  }
};

std::vector<Size> sides_of(const Tile& tile);

// The product of the tile's sides along a range of axes.
Size cells_in(const Tile& tile, Range axes);
inline Size cells_in(const Tile& tile) {
  return cells_in(tile, {0, length(tile)});
}

// Calls visit(offset) for each cell of the tile's first `axes` axes, in row-major order. The offset
// is that of the cell's corner under `strides`.
template <class Visit>
void for_each_offset(const Tile& tile, const std::vector<Size>& strides, Size axes,
                     const Visit& visit) {
  Size offset = 0;
  for (Size axis = 0; axis < length(tile); ++axis) offset += tile[axis].begin * strides[axis];
  std::vector<Size> steps(axes);
  for (Size left = cells_in(tile, {0, axes}); left > 0; --left) {
    visit(offset);
    for (Size axis = axes - 1; axis >= 0; --axis) {
      offset += strides[axis];
      if (++steps[axis] < tile[axis].size()) break;
      offset -= strides[axis] * steps[axis];
      steps[axis] = 0;
    }
  }
}

// The first axis from which the tile's cells lie evenly spaced, `spacing` apart under `strides`.
Size start_of_run(const Tile& tile, const std::vector<Size>& strides, Size& spacing);

// Cuts a shape into tiles, numbered so that the axes late in `order` change fastest.
class Tiling {
 public:
  Tiling(std::vector<Size> shape, std::vector<Size> sides, std::vector<Size> order);

  [[nodiscard]] Size portions(Size axis) const { return ceil_div(shape_[axis], sides_[axis]); }
  [[nodiscard]] Size count() const;
  [[nodiscard]] Tile operator[](Size number) const;

 private:
  std::vector<Size> shape_;
  std::vector<Size> sides_;
  std::vector<Size> order_;
};

// Tiles of at most `cells`, each a run of the row-major order.
Tiling row_major_tiling(const std::vector<Size>& shape, Size cells);

}  // namespace tensketch
