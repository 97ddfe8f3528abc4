#include "formats/text_parser.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "base/errors.hpp"
#include "formats/collect.hpp"
#include "formats/text_fields.hpp"

namespace tensketch {

namespace {

constexpr Size kBytesPerThread = Size{1} << 16;
constexpr Size kExactDigits = 15;

std::string_view take_line(std::string_view& text) {
  const std::size_t size = std::min(text.find('\n'), text.size());
  std::string_view line = text.substr(0, size);
  text.remove_prefix(std::min(size + 1, text.size()));
  while (!line.empty() && line.back() == '\r') line.remove_suffix(1);
  return line;
}

Size count_fields(std::string_view line) {
  Size count = 0;
  while (!take_field(line).empty()) ++count;
  return count;
}

Size count_lines(std::string_view text) {
  Size count = !text.empty() && text.back() != '\n' ? 1 : 0;
  // Counting in bytes, a few hundred at a time, lets the loop use every lane of a vector.
  for (constexpr std::size_t kRun = 240; !text.empty();) {
    const std::string_view run = text.substr(0, kRun);
    std::uint8_t found = 0;
    for (const char c : run) found += c == '\n' ? 1 : 0;
    count += found;
    text.remove_prefix(run.size());
  }
  return count;
}

// Appends digits to `number`, and returns how many there were.
Size take_digits(const char*& at, std::uint64_t& number) {
  const char* start = at;
  for (; is_digit(*at); ++at) number = number * 10 + (*at - '0');
  return at - start;
}

// A number with no exponent and few digits is the quotient of two exact doubles, so one division
// rounds it correctly (Clinger, "How to Read Floating Point Numbers Accurately").
bool take_short_decimal(const char*& at, double& value) {
  static constexpr std::array<double, kExactDigits + 1> kPowersOfTen{
      1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
  const bool is_negative = *at == '-';
  at += is_negative ? 1 : 0;
  std::uint64_t number = 0;
  const Size whole = take_digits(at, number);
  const Size decimals = *at == '.' ? take_digits(++at, number) : 0;
  if (whole == 0 || whole + decimals > kExactDigits || (*at != '\n' && *at != '\r')) return false;
  value = static_cast<double>(static_cast<std::int64_t>(number)) / kPowersOfTen[decimals];
  value = is_negative ? -value : value;
  return true;
}

// Reads a plain line: short runs of digits, single blanks and a number. Anything else is left in
// `text` for the careful path.
bool take_plain_entry(std::string_view& text, std::span<std::int64_t> indices, double& value) {
  const char* at = text.data();
  const char* const end = at + text.size();
  if (end[-1] != '\n') return false;  // from here on, that newline stops every scan
  for (auto& index : indices) {
    std::uint64_t number = 0;
    const Size digits = take_digits(at, number);
    if (digits == 0 || digits > kExactDigits || !is_blank(*at++)) return false;
    index = static_cast<std::int64_t>(number);
  }
  if ([[maybe_unused]] const char* start = at; !take_short_decimal(at, value)) {
#ifdef __cpp_lib_to_chars
    const auto result = std::from_chars(start, end, value);
    if (result.ec != std::errc() || !std::isfinite(value)) return false;
    at = result.ptr;
#else
    return false;
#endif
  }
  at += *at == '\r' ? 1 : 0;
  if (*at != '\n') return false;
  text.remove_prefix(at + 1 - text.data());
  return true;
}

bool marks_gap(std::string_view field) {
  static constexpr std::array<std::string_view, 7> kMarks{"NA",   "N/A", "n/a", "null",
                                                          "NULL", "?",   "None"};
  return std::ranges::find(kMarks, field) != kMarks.end();
}

double parse_value(std::string_view field, bool has_gaps) {
  const auto number = parse_number(field);
  if (has_gaps && (number ? std::isnan(*number) : marks_gap(field))) {
    return std::numeric_limits<double>::quiet_NaN();
  }
  if (!number) {
    const bool has_comma = field.find(',') != std::string_view::npos;
    refuse("value ", printable(field), " is not a number",
           has_comma ? "; for decimal commas, give decimal=',' (--decimal ,)" : "");
  }
  if (!std::isfinite(*number)) {
    refuse("value ", printable(field), " is ", std::isnan(*number) ? "NaN" : "infinity",
           "; values must be finite",
           std::isnan(*number) ? ", unless missing=True (--missing) makes it a gap" : "");
  }
  return *number;
}

// Returns false for a blank line or a comment.
bool parse_entry(std::string_view line, LineForm form, std::span<std::int64_t> indices,
                 double& value) {
  const Size fields = count_fields(line);
  if (fields == 0) return false;
  if (const Size wanted = form.order + (form.has_values ? 1 : 0); fields != wanted) {
    refuse("found ", fields, fields == 1 ? " field" : " fields", ", but line ", form.order_line,
           " calls for ", wanted);
  }
  for (Size mode = 0; mode < length(indices); ++mode) {
    indices[mode] = parse_index(take_field(line), mode);
  }
  value = form.has_values ? parse_value(take_field(line), form.has_gaps) : 1;
  return true;
}

ParsedPortion parse_portion(std::string_view text, Range lines, LineForm form) {
  const Size order = form.order;
  // Each entry takes two bytes a field, so a run of blank lines reserves nothing.
  const Size room = std::min(lines.size(), length(text) / (2 * order) + 1);
  ParsedPortion portion{.low = Buffer<std::uint32_t>(room * order),
                        .high = {},
                        .values = Buffer<double>(room),
                        .largest = std::vector<Sighting>(order),
                        .zero_lines = std::vector<Size>(order)};
  std::vector<std::int64_t> indices(order);
  Size count = 0;
  for (Size line = lines.begin + 1; !text.empty(); ++line) {
    double value = 0;
    if (!form.has_values || !take_plain_entry(text, indices, value)) {
      try {
        if (!parse_entry(take_line(text), form, indices, value)) continue;
      } catch (const std::invalid_argument& error) {
        refuse("line ", line, ": ", error.what());
      }
    }
    for (Size mode = 0; mode < order; ++mode) {
      const std::int64_t index = indices[mode];
      if (index > portion.largest[mode].index) portion.largest[mode] = {index, line};
      if (index == 0 && portion.zero_lines[mode] == 0) portion.zero_lines[mode] = line;
      portion.low[count * order + mode] = static_cast<std::uint32_t>(index);
      if ((index >> 32) != 0) {
        portion.high.resize(portion.low.size());
        portion.high[count * order + mode] = static_cast<std::uint32_t>(index >> 32);
      }
    }
    portion.values[count++] = value;
  }
  portion.values.shrink(count);
  return portion;
}

std::int64_t index_at(const ParsedPortion& portion, Size at) {
  const std::int64_t high = portion.high.empty() ? 0 : portion.high[at];
  return (high << 32) | portion.low[at];
}

// Reads a column that lies across the portions; get(portion, i) gives one of its entries.
template <class T, class Get>
ColumnReader<T> across_portions(const std::vector<ParsedPortion>& portions, Get get) {
  return [&portions, get](Range range, T* out) {
    auto portion = std::ranges::upper_bound(portions, range.begin, {}, &ParsedPortion::first) - 1;
    for (Size e = range.begin; e < range.end; ++portion) {
      const Size end = std::min(range.end, portion->first + portion->values.size());
      for (; e < end; ++e) *out++ = get(*portion, e - portion->first);
    }
  };
}

}  // namespace

std::vector<double> parse_values(std::string_view text, Size& lines, bool has_gaps) {
  std::vector<double> values;
  while (!text.empty()) {
    ++lines;
    std::string_view line = take_line(text);
    try {
      for (auto field = take_field(line); !field.empty(); field = take_field(line)) {
        values.push_back(parse_value(field, has_gaps));
      }
    } catch (const std::invalid_argument& error) {
      refuse("line ", lines, ": ", error.what());
    }
  }
  return values;
}

TextParser::TextParser(LineForm form, Size lines) : form_(form), lines_(lines) {
  require(form.order >= 0 && form.order <= kMaxOrder && lines >= 0, "the order is out of range");
}

void TextParser::find_order(std::string_view text) {
  for (Size line = lines_ + 1; form_.order == 0 && !text.empty(); ++line) {
    const std::string_view content = take_line(text);
    const Size fields = count_fields(content);
    if (fields == 1) {
      refuse("line ", line, ": expected indices and then a value, with blanks between them, not ",
             printable(content));
    }
    if (fields > kMaxOrder + 1) {
      refuse("line ", line, ": found ", fields, " fields, but a tensor has at most ", kMaxOrder,
             " modes");
    }
    form_.order = std::max<Size>(fields - 1, 0);
    form_.order_line = line;
  }
}

void TextParser::feed(std::string_view text, Team& team) {
  find_order(text);
  const Size parts = team.fine_parts(length(text), kBytesPerThread);
  std::vector<std::string_view> shares;
  for (Size left = parts; left > 0; --left) {
    const std::size_t end = std::min(text.find('\n', text.size() / left), text.size() - 1) + 1;
    shares.push_back(text.substr(0, end));
    text.remove_prefix(shares.back().size());
  }
  std::vector<Size> lines(parts + 1, lines_);
  team.run(parts, [&](Size part) { lines[part + 1] = count_lines(shares[part]); });
  std::partial_sum(lines.begin(), lines.end(), lines.begin());
  lines_ = lines.back();
  if (form_.order == 0) return;

  std::vector<ParsedPortion> parsed(parts);
  team.run(parts, [&](Size part) {
    parsed[part] = parse_portion(shares[part], {lines[part], lines[part + 1]}, form_);
  });
  for (auto& portion : parsed) {
    portion.first = entries_;
    entries_ += portion.values.size();
    portions_.push_back(std::move(portion));
  }
}

std::vector<Sighting> TextParser::largest() const {
  std::vector<Sighting> found(form_.order);
  for (const auto& portion : portions_) {
    for (Size mode = 0; mode < form_.order; ++mode) {
      if (portion.largest[mode].index > found[mode].index) found[mode] = portion.largest[mode];
    }
  }
  return found;
}

std::vector<Size> TextParser::zero_lines() const {
  std::vector<Size> found(form_.order);
  for (const auto& portion : portions_) {
    for (Size mode = 0; mode < form_.order; ++mode) {
      if (found[mode] == 0) found[mode] = portion.zero_lines[mode];
    }
  }
  return found;
}

Coo TextParser::finish(const std::vector<std::int64_t>& sides, std::int64_t base, Team& team) {
  EntryReaders readers{
      .count = entries_,
      .indices = {},
      .sides = sides,
      .values = across_portions<double>(
          portions_, [](const ParsedPortion& portion, Size i) { return portion.values[i]; }),
      .is_float32 = false};
  for (Size mode = 0; mode < form_.order; ++mode) {
    readers.indices.push_back(across_portions<std::int64_t>(
        portions_, [mode, base, order = form_.order](const ParsedPortion& portion, Size i) {
          return index_at(portion, i * order + mode) - base;
        }));
  }
  Coo coo = collect(readers, team);
  portions_.clear();
  entries_ = 0;
  canonicalize(coo, team);
  return coo;
}

void TextParser::list(std::int64_t base, std::span<std::int64_t> coords, std::span<double> values) {
  const Size order = form_.order;
  require(length(values) == entries_ && length(coords) == order * entries_, "no room to list");
  for (const auto& portion : portions_) {
    for (Size i = 0; i < portion.values.size(); ++i) {
      for (Size mode = 0; mode < order; ++mode) {
        coords[mode * entries_ + portion.first + i] = index_at(portion, i * order + mode) - base;
      }
      values[portion.first + i] = portion.values[i];
    }
  }
  portions_.clear();
  entries_ = 0;
}

}  // namespace tensketch
