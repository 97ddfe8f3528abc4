// Philox4x32-10, from Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3".
// Saved sketches depend on every bit of this file's output.
#pragma once

#include <array>
#include <cstdint>

namespace tensketch {

// Turns an index and a stream into two random words. They may be vectors of 64-bit integers.
// times(word, factor) is the product with the word's low half.
template <class Word, class Times>
[[gnu::always_inline]] inline void philox(const Word& seed, Word& index, Word& stream,
                                          const Times& times) {
  constexpr std::uint64_t kLow = 0xFFFFFFFF;
  Word word[4] = {index, index >> 32, stream, stream >> 32};  // only the low halves count
  Word key0 = seed;
  Word key1 = seed >> 32;
  for (int round = 0; round < 10; ++round) {
    const Word first = times(word[0], 0xD2511F53U);
    const Word second = times(word[2], 0xCD9E8D57U);
    word[0] = (second >> 32) ^ word[1] ^ key0;
    word[1] = second;
    word[2] = (first >> 32) ^ word[3] ^ key1;
    word[3] = first;
    key0 += 0x9E3779B9U;
    key1 += 0xBB67AE85U;
  }
  index = (word[0] & kLow) | (word[1] << 32);
  stream = (word[2] & kLow) | (word[3] << 32);
}

// Draw number `index` depends only on the seed, the stream and the index.
struct RandomStream {
  std::uint64_t seed;
  std::uint64_t stream;

  [[nodiscard]] std::array<std::uint64_t, 2> operator()(std::uint64_t index) const {
    std::array<std::uint64_t, 2> words{index, stream};
    philox(seed, words[0], words[1],
           [](std::uint64_t word, std::uint64_t factor) { return (word & 0xFFFFFFFF) * factor; });
    return words;
  }
};

}  // namespace tensketch
