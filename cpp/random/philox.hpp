// Philox4x32-10, from Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3".
// Saved sketches depend on every bit of this file's output.
#pragma once

#include <array>
#include <cstdint>

namespace tensketch {

// Draw number `index` depends only on the seed, the stream and the index.
struct RandomStream {
  std::uint64_t seed;
  std::uint64_t stream;

  [[nodiscard]] std::array<std::uint64_t, 2> operator()(std::uint64_t index) const {
    constexpr std::uint64_t kMultiplier0 = 0xD2511F53;
    constexpr std::uint64_t kMultiplier1 = 0xCD9E8D57;
    std::array<std::uint32_t, 4> word{low(index), high(index), low(stream), high(stream)};
    std::uint32_t key0 = low(seed);
    std::uint32_t key1 = high(seed);
    for (int round = 0; round < 10; ++round) {
      const std::uint64_t first = kMultiplier0 * word[0];
      const std::uint64_t second = kMultiplier1 * word[2];
      word = {high(second) ^ word[1] ^ key0, low(second), high(first) ^ word[3] ^ key1, low(first)};
      key0 += 0x9E3779B9;
      key1 += 0xBB67AE85;
    }
    return {word[0] | (std::uint64_t{word[1]} << 32), word[2] | (std::uint64_t{word[3]} << 32)};
  }

 private:
  static std::uint32_t low(std::uint64_t value) { return static_cast<std::uint32_t>(value); }
  static std::uint32_t high(std::uint64_t value) { return static_cast<std::uint32_t>(value >> 32); }
};

}  // namespace tensketch
