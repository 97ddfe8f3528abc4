#include "formats/dense.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "base/errors.hpp"

namespace tensketch {

std::vector<Size> sides_of(const Tile& tile) {
  std::vector<Size> sides(tile.size());
  std::ranges::transform(tile, sides.begin(), &Range::size);
  return sides;
}

Size cells_in(const Tile& tile, Range axes) {
  Size cells = 1;
  for (Size axis = axes.begin; axis < axes.end; ++axis) cells *= tile[axis].size();
  return cells;
}

Size start_of_run(const Tile& tile, const std::vector<Size>& strides, Size& spacing) {
  Size axis = length(tile);
  Size run = 1;
  spacing = strides.back();
  for (; axis > 0; --axis) {
    const Size side = tile[axis - 1].size();
    if (run == 1 && side > 1) spacing = strides[axis - 1];
    if (side > 1 && strides[axis - 1] != run * spacing) break;
    run *= side;
  }
  return axis;
}

Tiling::Tiling(std::vector<Size> shape, std::vector<Size> sides, std::vector<Size> order)
    : shape_(std::move(shape)), sides_(std::move(sides)), order_(std::move(order)) {
  require(!shape_.empty() && sides_.size() == shape_.size(), "a tile needs a side for each axis");
  for (Size axis = 0; axis < length(shape_); ++axis) {
    require(sides_[axis] > 0 && sides_[axis] <= shape_[axis], "a tile does not fit the array");
  }
}

Size Tiling::count() const {
  Size total = 1;
  for (Size axis = 0; axis < length(shape_); ++axis) total *= portions(axis);
  return total;
}

Tile Tiling::operator[](Size number) const {
  Tile tile(shape_.size());
  for (Size place = length(order_) - 1; place >= 0; --place) {
    const Size axis = order_[place];
    const Size begin = number % portions(axis) * sides_[axis];
    tile[axis] = {begin, std::min(begin + sides_[axis], shape_[axis])};
    number /= portions(axis);
  }
  return tile;
}

Tiling row_major_tiling(const std::vector<Size>& shape, Size cells) {
  std::vector<Size> sides(shape.size());
  for (Size axis = length(shape) - 1; axis >= 0; --axis) {
    sides[axis] = std::max<Size>(std::min(shape[axis], cells), 1);
    cells /= std::max<Size>(shape[axis], 1);
  }
  std::vector<Size> order(shape.size());
  std::iota(order.begin(), order.end(), 0);
  return {shape, sides, order};
}

}  // namespace tensketch
