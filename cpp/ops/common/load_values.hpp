// The values of some non-zeros, in the working precision.
#pragma once

#include <variant>

#include "formats/coo.hpp"
#include "kernels/dispatch.hpp"

namespace tensketch {

// out[i] = scale * values[range.begin + i]
template <class T>
void load_values(const Values& values, Range range, double scale, T* out) {
  if (const auto* floats = std::get_if<Buffer<float>>(&values)) {
    kernels<T>().scale_floats(range.size(), floats->data() + range.begin, scale, out);
  } else {
    const double* doubles = std::get<Buffer<double>>(values).data();
    kernels<T>().scale_doubles(range.size(), doubles + range.begin, scale, out);
  }
}

}  // namespace tensketch
