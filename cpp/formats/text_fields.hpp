// The fields of a line of text, and the numbers in them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace tensketch {

inline bool is_blank(char c) {
  return c == ' ' || c == '\t';
}
inline bool is_digit(char c) {
  return c >= '0' && c <= '9';
}

// Takes the next field off the front of `line`. It is empty at the end, or at a comment.
std::string_view take_field(std::string_view& line);

// Accepts a leading plus and Fortran's D exponent. Too large a number gives infinity.
std::optional<double> parse_number(std::string_view field);

// Accepts whole numbers written as floats. Throws std::invalid_argument with the cause.
std::int64_t parse_index(std::string_view field, std::int64_t mode);

// A field made short and printable, for a message.
std::string printable(std::string_view field);

}  // namespace tensketch
