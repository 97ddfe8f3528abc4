#include "formats/text_writer.hpp"

#include <array>
#include <charconv>
#include <vector>

#include "base/errors.hpp"

namespace tensketch {

namespace {

template <class Number>
void append(std::string& text, Number number, char separator) {
  std::array<char, 32> digits;
  text.append(digits.data(),
              std::to_chars(digits.data(), digits.data() + digits.size(), number).ptr);
  text += separator;
}

template <class Index, class Value>
std::string format_lines(Range entries, Size order, Index index, Value value, Team& team) {
  const Size parts = team.parts(entries.size(), 1024);
  std::vector<std::string> texts(parts);
  team.run(parts, [&](Size part) {
    std::string text;
    const Range mine = entries.portion(part, parts);
    for (Size e = mine.begin; e < mine.end; ++e) {
      for (Size mode = 0; mode < order; ++mode) append(text, index(mode, e), ' ');
      append(text, value(e), '\n');
    }
    texts[part] = std::move(text);
  });
  for (Size part = 1; part < parts; ++part) texts[0] += texts[part];
  return std::move(texts[0]);
}

}  // namespace

std::string format_entries(const Coo& coo, Range entries, std::int64_t base, Team& team) {
  require(0 <= entries.begin && entries.begin <= entries.end && entries.end <= coo.nnz(),
          "no such entries");
  const auto index = [&](Size mode, Size e) { return coo.slices[mode][coo.ids[mode][e]] + base; };
  // Files are read as float64, so float32 values are written in full too.
  const auto value = [&](Size e) {
    return std::visit([e](const auto& values) -> double { return values[e]; }, coo.values);
  };
  return format_lines(entries, coo.order(), index, value, team);
}

std::string format_entries(Matrix<const std::int64_t> coords, std::span<const double> values,
                           std::int64_t base, Team& team) {
  require(coords.cols == length(values), "each entry needs a value");
  const auto index = [&](Size mode, Size e) { return coords.data[mode * coords.cols + e] + base; };
  const auto value = [&](Size e) { return values[e]; };
  return format_lines({0, coords.cols}, coords.rows, index, value, team);
}

}  // namespace tensketch
