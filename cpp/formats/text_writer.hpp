#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "base/team.hpp"
#include "base/views.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// A line for each entry: indices from `base`, then the shortest digits that read back exactly.
// `coords` has a row of zero-based indices for each mode.
std::string format_entries(const Coo& coo, Range entries, std::int64_t base, Team& team);
std::string format_entries(Matrix<const std::int64_t> coords, std::span<const double> values,
                           std::int64_t base, Team& team);

// Formats the rows of a table. A mode has a label for each slice, already quoted, or else none, and
// then its indices are written from `base`. Each row ends in the same number of values.
class RowWriter {
 public:
  RowWriter(const std::vector<std::vector<std::string>>& labels, char delimiter, std::int64_t base);

  std::string format(Matrix<const std::int64_t> coords, std::span<const double> values,
                     Team& team) const;

 private:
  // One mode's labels, end to end, each with its delimiter.
  struct Cells {
    std::string text;
    std::vector<std::size_t> starts;
  };

  std::vector<Cells> modes_;
  char delimiter_;
  std::int64_t base_;
};

}  // namespace tensketch
