// Parses lines of indices followed by a value, a block of text at a time, in parallel.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// An index as written, with the first line that has it.
struct Sighting {
  std::int64_t index = -1;
  Size line = 0;
};

// The entries from one thread's share of one block.
struct ParsedPortion {
  Size first = 0;                   // the entries before this portion
  Buffer<std::uint32_t> low;        // entry by entry, the low word of each index
  std::vector<std::uint32_t> high;  // likewise; empty while no index needs it
  Buffer<double> values;
  std::vector<Sighting> largest;  // per mode
  std::vector<Size> zero_lines;   // per mode, the first line with an index 0, or 0
};

// What each line holds. `order` is 0 until the first entry shows it, which is on `order_line`.
struct LineForm {
  Size order = 0;
  Size order_line = 0;
  bool has_values = true;  // otherwise each entry counts 1
  bool has_gaps = false;   // whether a value may be NaN or NA
};

// The numbers in whole lines of text, however many each has. `lines` counts on from those before.
std::vector<double> parse_values(std::string_view text, Size& lines, bool has_gaps);

class TextParser {
 public:
  // `lines` come before the text that is fed.
  TextParser(LineForm form, Size lines);

  // `text` holds whole lines. Throws std::invalid_argument, starting with the line at fault.
  void feed(std::string_view text, Team& team);

  // The next text comes after this many lines, of which others have read some.
  void skip_to(Size lines) { lines_ = lines; }

  // Zero until an entry has been seen.
  [[nodiscard]] Size order() const { return form_.order; }
  [[nodiscard]] Size entries() const { return entries_; }
  [[nodiscard]] Size lines() const { return lines_; }
  [[nodiscard]] std::vector<Sighting> largest() const;
  [[nodiscard]] std::vector<Size> zero_lines() const;

  // Hands over the entries as a canonical tensor.
  Coo finish(const std::vector<std::int64_t>& sides, std::int64_t base, Team& team);

  // Hands over the entries as they were written, with zeros and repeats. `coords` has a row of
  // entries() indices for each mode.
  void list(std::int64_t base, std::span<std::int64_t> coords, std::span<double> values);

 private:
  void find_order(std::string_view text);

  std::vector<ParsedPortion> portions_;
  LineForm form_;
  Size lines_;
  Size entries_ = 0;
};

}  // namespace tensketch
