// Flags of one byte, read eight at a time. The first is the lowest byte of the word.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>

#include "base/views.hpp"

namespace tensketch {

static_assert(std::endian::native == std::endian::little);

using FlagWord = std::uint64_t;
constexpr Size kFlagsInWord = sizeof(FlagWord);
constexpr FlagWord kAllFlags = 0x0101010101010101;

inline FlagWord flag_word(const std::uint8_t* flags) {
  FlagWord word = 0;
  std::memcpy(&word, flags, sizeof(word));
  return word;
}

// A flag for each byte that is at most `most`.
inline FlagWord flags_up_to(const std::uint8_t* bytes, Size most) {
  using Bytes [[gnu::vector_size(sizeof(FlagWord))]] = std::uint8_t;
  const auto vector = std::bit_cast<Bytes>(flag_word(bytes));
  return std::bit_cast<FlagWord>(vector <= static_cast<std::uint8_t>(most)) & kAllFlags;
}

inline Size count_flags(FlagWord word) {
  return static_cast<Size>((word * kAllFlags) >> 56);
}

}  // namespace tensketch
