#include "formats/text_fields.hpp"

#include <algorithm>
#include <charconv>
#include <clocale>
#include <cmath>
#include <cstdlib>

#include "base/errors.hpp"

namespace tensketch {

std::string_view take_field(std::string_view& line) {
  while (!line.empty() && is_blank(line.front())) line.remove_prefix(1);
  if (line.empty() || line.front() == '#' || line.front() == '%') return {};
  std::size_t size = 0;
  while (size < line.size() && !is_blank(line[size]) && line[size] != '#') ++size;
  const std::string_view field = line.substr(0, size);
  line.remove_prefix(size);
  return field;
}

std::optional<double> parse_number(std::string_view field) {
  double value = 0;
#ifdef __cpp_lib_to_chars
  const char* end = field.data() + field.size();
  const auto result = std::from_chars(field.data(), end, value);
  if (result.ec == std::errc() && result.ptr == end) return value;
#endif
  std::string copy(field);
  // strtod would also take hexadecimal numbers and leading control characters.
  if (copy.empty() || copy.front() <= ' ' || copy.find_first_of("xX") != std::string::npos) {
    return std::nullopt;
  }
  std::ranges::replace_if(copy, [](char c) { return c == 'd' || c == 'D'; }, 'e');
  // It also follows the program's locale, which a file does not.
  if (const char point = *std::localeconv()->decimal_point; point != '.') {
    if (copy.find(point) != std::string::npos) return std::nullopt;
    std::ranges::replace(copy, '.', point);
  }
  char* stop = nullptr;
  value = std::strtod(copy.c_str(), &stop);
  if (stop != copy.c_str() + copy.size()) return std::nullopt;
  return value;
}

std::int64_t parse_index(std::string_view field, std::int64_t mode) {
  std::int64_t index = 0;
  const char* end = field.data() + field.size();
  const auto result = std::from_chars(field.data(), end, index);
  if (result.ec == std::errc() && result.ptr == end && index >= 0) return index;

  const auto number = parse_number(field);
  const char* fault = nullptr;
  if (!number || std::isnan(*number)) {
    fault = "is not a number";
  } else if (*number < 0) {
    fault = "is negative";
  } else if (*number != std::floor(*number)) {
    fault = "is not a whole number";
  } else if (*number >= 0x1p53) {
    fault = "is too large";
  } else {
    return static_cast<std::int64_t>(*number);
  }
  refuse("index ", printable(field), " in mode ", mode, " ", fault);
}

std::string printable(std::string_view field) {
  constexpr std::size_t kShown = 40;
  std::string text = "'";
  for (const char c : field.substr(0, kShown)) text += c >= ' ' && c <= '~' ? c : '?';
  return text + (field.size() > kShown ? "...'" : "'");
}

}  // namespace tensketch
