#include "ops/dense/load_tile.hpp"

#include <algorithm>
#include <array>

#include "kernels/dispatch.hpp"
#include "kernels/tuning.hpp"

namespace tensketch {

namespace {

// The bytes from one run of the tile to the next. The runs start at axis `outer`.
Size run_stride(const DenseView& view, const Tile& tile, Size outer) {
  Size axis = outer - 1;
  while (axis > 0 && tile[axis].size() == 1) --axis;
  return view.strides[axis];
}

}  // namespace

template <class T>
void load_tile(const DenseView& view, const Tile& tile, double scale, T* out) {
  Size spacing = 0;
  const Size outer = start_of_run(tile, view.strides, spacing);
  const Size run = cells_in(tile, {outer, view.order()});
  const bool is_plain = view.type.kind == 'f' && view.type.bytes == 8 && spacing == 8;
  // Short runs fetch a later run, since the CPU cannot foresee the jump to it.
  const Size ahead = outer > 0 && 8 * run < 4 * tuning::kFetchBytes
                         ? run_stride(view, tile, outer) * ceil_div(tuning::kFetchBytes, 8 * run)
                         : tuning::kFetchBytes;
  for_each_offset(tile, view.strides, outer, [&](Size offset) {
    const std::byte* from = view.data + offset;
    if (scale == 1) {
      if (is_plain) {
        kernels<T>().convert_doubles(run, from, ahead, out);
      } else {
        read_numbers(view.type, from, spacing, run, out);
      }
      out += run;
      return;
    }
    // Scaling comes before any rounding to float32, which could overflow.
    std::array<double, 512> exact;
    for (Size done = 0; done < run; done += length(exact)) {
      const Size count = std::min(length(exact), run - done);
      read_numbers(view.type, from + done * spacing, spacing, count, exact.data());
      for (Size i = 0; i < count; ++i) *out++ = static_cast<T>(scale * exact[i]);
    }
  });
}

template void load_tile(const DenseView&, const Tile&, double, float*);
template void load_tile(const DenseView&, const Tile&, double, double*);

}  // namespace tensketch
