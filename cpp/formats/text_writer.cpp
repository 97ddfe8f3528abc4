#include "formats/text_writer.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <string_view>
#include <vector>

#include "base/errors.hpp"

namespace tensketch {

namespace {

// Room for any number and its separator.
constexpr Size kNumberBytes = 32;

template <class Number>
void append(std::string& text, Number number, char separator) {
  std::array<char, kNumberBytes> digits;
  text.append(digits.data(),
              std::to_chars(digits.data(), digits.data() + digits.size(), number).ptr);
  text += separator;
}

// Joins the texts that format(portion) gives for each thread's portion of the entries.
template <class Format>
std::string join_portions(Range entries, Format format, Team& team) {
  const Size parts = team.parts(entries.size(), 1024);
  std::vector<std::string> texts(parts);
  team.run(parts, [&](Size part) { texts[part] = format(entries.portion(part, parts)); });
  for (Size part = 1; part < parts; ++part) texts[0] += texts[part];
  return std::move(texts[0]);
}

template <class Index, class Value>
std::string format_lines(Range entries, Size order, Index index, Value value, Team& team) {
  const auto format = [&](Range mine) {
    std::string text;
    for (Size e = mine.begin; e < mine.end; ++e) {
      for (Size mode = 0; mode < order; ++mode) append(text, index(mode, e), ' ');
      append(text, value(e), '\n');
    }
    return text;
  };
  return join_portions(entries, format, team);
}

template <class Number>
char* put(char* out, Number number, char separator) {
  out = std::to_chars(out, out + kNumberBytes - 1, number).ptr;
  *out = separator;
  return out + 1;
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

RowWriter::RowWriter(const std::vector<std::vector<std::string>>& labels, char delimiter,
                     std::int64_t base)
    : delimiter_(delimiter), base_(base) {
  for (const auto& texts : labels) {
    Cells& cells = modes_.emplace_back(Cells{.text = {}, .starts = {0}});
    for (const auto& text : texts) {
      cells.text.append(text) += delimiter;
      cells.starts.push_back(cells.text.size());
    }
  }
}

std::string RowWriter::format(Matrix<const std::int64_t> coords, std::span<const double> values,
                              Team& team) const {
  const Size width = length(values) / std::max<Size>(coords.cols, 1);
  require(coords.rows == length(modes_) && coords.cols * width == length(values) &&
              (width > 0 || coords.cols == 0),
          "each row needs an index for each mode, and its values");
  const auto format = [&](Range mine) {
    // Labels are looked up a mode at a time, so that their cache misses overlap.
    std::vector<std::string_view> cells(mine.size() * coords.rows);
    std::size_t room = mine.size() * width * kNumberBytes;
    for (Size mode = 0; mode < coords.rows; ++mode) {
      const auto& [labels, starts] = modes_[mode];
      room += labels.empty() ? mine.size() * kNumberBytes : 0;
      for (Size e = mine.begin; e < mine.end && !labels.empty(); ++e) {
        const std::int64_t index = coords.data[mode * coords.cols + e];
        require(0 <= index && index + 1 < length(starts), "an index has no label");
        const std::string_view cell(&labels[starts[index]], starts[index + 1] - starts[index]);
        cells[(e - mine.begin) * coords.rows + mode] = cell;
        room += cell.size();
      }
    }
    std::string text(room, '\0');
    char* out = text.data();
    auto cell = cells.begin();
    for (Size e = mine.begin; e < mine.end; ++e) {
      for (Size mode = 0; mode < coords.rows; ++mode, ++cell) {
        out = cell->empty() ? put(out, coords.data[mode * coords.cols + e] + base_, delimiter_)
                            : std::ranges::copy(*cell, out).out;
      }
      for (Size n = 0; n < width; ++n) out = put(out, values[e * width + n], delimiter_);
      out[-1] = '\n';
    }
    text.resize(out - text.data());
    return text;
  };
  return join_portions({0, coords.cols}, format, team);
}

}  // namespace tensketch
