// Numbers the distinct texts of a column, in the order of their bytes.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"

namespace tensketch {

// A chunk of a column, as Arrow holds it. Text t runs from starts[t] to starts[t + 1].
struct TextChunk {
  std::span<const std::int64_t> starts;
  std::span<const std::uint8_t> bytes;
  // The text of each row, if the texts are a dictionary. Otherwise each is a row.
  std::optional<std::span<const std::int32_t>> rows;
};

struct CodedTexts {
  Buffer<std::int32_t> codes;   // for each row of each chunk
  Buffer<std::int64_t> starts;  // of the texts that some row has
  std::string bytes;
};

CodedTexts code_texts(const std::vector<TextChunk>& chunks, Team& team);

}  // namespace tensketch
