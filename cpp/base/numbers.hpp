// Reads numbers of any of NumPy's plain types, at any stride and alignment.
#pragma once

#include <cstddef>

#include "base/views.hpp"

namespace tensketch {

struct NumberType {
  char kind;  // 'f', 'i', 'u' or 'b', as in NumPy
  Size bytes;
};

// `stride` is in bytes.
template <class T>
void read_numbers(NumberType type, const std::byte* data, Size stride, Size count, T* out);

}  // namespace tensketch
