// Arrays of integers as symbols for an entropy coder.
//
// An integer is a token, which holds its sign and its leading bits, and the rest of its bits as
// they are. The array is coded in runs of slices along its first axis. Each token is coded under
// the counts of the earlier ones that had the same expected size, its context. That size is a
// product of one stored factor for each axis, corrected by how large the cell's neighbours in the
// earlier runs turned out to be.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include "base/views.hpp"

namespace tensketch {

// An entropy coder. A writer takes the symbols, and a reader fills them in.
struct SymbolCoder {
  // Each symbol is one of sizes[i] that are equally likely.
  std::function<void(std::span<std::int32_t> symbols, std::span<const std::int32_t> sizes)> uniform;
  // The symbols share these weights. If `are_small`, most of them are among the first few.
  std::function<void(std::span<std::int32_t> symbols, std::span<const double> weights,
                     bool are_small)>
      weighted;
};

// The magnitudes must be under 2^62.
void write_integers(std::span<const std::int64_t> integers, const std::vector<Size>& shape,
                    const SymbolCoder& coder);

void read_integers(std::span<std::int64_t> integers, const std::vector<Size>& shape,
                   const SymbolCoder& coder);

}  // namespace tensketch
