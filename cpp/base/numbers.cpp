#include "base/numbers.hpp"

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "base/errors.hpp"

namespace tensketch {

namespace {

template <class From, class T>
void read_as(const std::byte* data, Size stride, Size count, T* __restrict out) {
  const auto read = [&](Size step) {
    for (Size i = 0; i < count; ++i) {
      From number;
      std::memcpy(&number, data + i * step, sizeof(From));
      out[i] = static_cast<T>(number);
    }
  };
  // A constant stride lets the compiler use vectors.
  if (stride == Size{sizeof(From)}) {
    read(sizeof(From));
  } else {
    read(stride);
  }
}

template <class Signed, class T>
void read_integers(char kind, const std::byte* data, Size stride, Size count, T* out) {
  if (kind == 'i') {
    read_as<Signed>(data, stride, count, out);
  } else {
    read_as<std::make_unsigned_t<Signed>>(data, stride, count, out);
  }
}

}  // namespace

template <class T>
void read_numbers(NumberType type, const std::byte* data, Size stride, Size count, T* out) {
  if (type.kind == 'i' || type.kind == 'u' || type.kind == 'b') {
    if (type.bytes == 1) return read_integers<std::int8_t>(type.kind, data, stride, count, out);
    if (type.bytes == 2) return read_integers<std::int16_t>(type.kind, data, stride, count, out);
    if (type.bytes == 4) return read_integers<std::int32_t>(type.kind, data, stride, count, out);
    if (type.bytes == 8) return read_integers<std::int64_t>(type.kind, data, stride, count, out);
  }
  if constexpr (std::is_floating_point_v<T>) {
    if (type.kind == 'f' && type.bytes == 4) return read_as<float>(data, stride, count, out);
    if (type.kind == 'f' && type.bytes == 8) return read_as<double>(data, stride, count, out);
  }
  refuse("numbers of kind '", type.kind, "' and ", type.bytes, " bytes are not supported");
}

template void read_numbers(NumberType, const std::byte*, Size, Size, std::int64_t*);
template void read_numbers(NumberType, const std::byte*, Size, Size, float*);
template void read_numbers(NumberType, const std::byte*, Size, Size, double*);

}  // namespace tensketch
