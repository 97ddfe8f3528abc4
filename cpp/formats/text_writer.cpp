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

}  // namespace

std::string format_entries(const Coo& coo, Range entries, Team& team) {
  require(0 <= entries.begin && entries.begin <= entries.end && entries.end <= coo.nnz(),
          "no such entries");
  const Size parts = team.parts(entries.size(), 1024);
  std::vector<std::string> texts(parts);
  team.run(parts, [&](Size part) {
    std::string text;
    const Range mine = entries.piece(part, parts);
    for (Size e = mine.begin; e < mine.end; ++e) {
      for (Size mode = 0; mode < coo.order(); ++mode) {
        append(text, coo.slices[mode][coo.ids[mode][e]] + 1, ' ');
      }
      // Files are read as float64, so float32 values are written in full too.
      append(text, std::visit([e](const auto& values) -> double { return values[e]; }, coo.values),
             '\n');
    }
    texts[part] = std::move(text);
  });
  for (Size part = 1; part < parts; ++part) texts[0] += texts[part];
  return std::move(texts[0]);
}

}  // namespace tensketch
