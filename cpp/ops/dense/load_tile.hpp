// Converting a tile of a dense array to the working precision.
#pragma once

#include "formats/dense.hpp"

namespace tensketch {

// out = scale times the tile, in row-major order.
template <class T>
void load_tile(const DenseView& view, const Tile& tile, double scale, T* out);

}  // namespace tensketch
