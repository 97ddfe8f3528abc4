// Box and Muller's transform of Philox's draws, in whole vectors. Saved sketches depend on it.
#pragma once

#include "kernels/simd.hpp"
#include "kernels/words.hpp"
#include "random/philox.hpp"

namespace tensketch::TENSKETCH_LEVEL {

using Reals = Vector<double>;

constexpr std::uint64_t kBitsOfOne = 0x3FF0000000000000;
// Adding this rounds a small number to an integer, which is left in the lowest bits.
constexpr double kRounder = 0x1.8p52;

TENSKETCH_INLINE Reals as_reals(Words words) {
  return __builtin_bit_cast(Reals, words);
}
TENSKETCH_INLINE Words as_words(Reals reals) {
  return __builtin_bit_cast(Words, reals);
}

// The top 52 bits, as the middle of their part of (0, 1).
TENSKETCH_INLINE Reals unit_interval(Words bits) {
  return as_reals((bits >> 12) | kBitsOfOne) - (1 - 0x1p-53);
}

// With x = m 2^e and m near 1, log m = 2 atanh((m - 1) / (m + 1)), whose series is short.
TENSKETCH_INLINE Reals logarithm(Reals x) {
  constexpr std::uint64_t kBitsOfRootHalf = 0x3FE6A09E667F3BCD;
  constexpr double kLog2 = 0x1.62E42FEFA39EFp-1;
  const Words biased = (as_words(x) + (kBitsOfOne - kBitsOfRootHalf)) >> 52;
  const Reals m = as_reals(as_words(x) + kBitsOfOne - (biased << 52));
  const Reals e = as_reals(biased + as_words(Reals{} + kRounder)) - (kRounder + 1023);
  const Reals s = (m - 1) / (m + 1);
  Reals series{};
  TENSKETCH_UNROLL
  for (int power = 21; power > 0; power -= 2) series = series * (s * s) + 2.0 / power;
  return e * kLog2 + s * series;
}

// Of an angle in turns, by Taylor's series about the nearest quarter.
TENSKETCH_INLINE void cosine_and_sine(Reals turns, Reals& cosine, Reals& sine) {
  constexpr double kQuarterTurn = 0x1.921FB54442D18p0;
  const Reals rounded = 4 * turns + kRounder;
  const Reals angle = (4 * turns - (rounded - kRounder)) * kQuarterTurn;
  Reals even = Reals{} + 1;
  Reals odd = even;
  TENSKETCH_UNROLL
  for (int power = 16; power > 0; power -= 2) {
    even = 1 - even * (angle * angle * (1.0 / (power * (power - 1))));
    odd = 1 - odd * (angle * angle * (1.0 / (power * (power + 1))));
  }
  const Words quarter = as_words(rounded);
  const Words exchange = (as_words(even) ^ as_words(odd * angle)) & -(quarter & 1);
  cosine = as_reals(as_words(even) ^ exchange ^ (((quarter + 1) & 2) << 62));
  sine = as_reals(as_words(odd * angle) ^ exchange ^ ((quarter & 2) << 62));
}

inline void normal_pairs(const NormalPairs& task) {
  for (Size at = 0; at < task.count; at += kLanes<double>) {
    Words first = load(task.indices + at);
    Words second = load(task.streams + at);
    philox(load(task.seeds + at), first, second,
           [](Words word, std::uint64_t factor) { return times_low(word, Words{} + factor); });
    store(task.firsts + at, unit_interval(first));
    store(task.seconds + at, unit_interval(second));
  }
  for (Size at = 0; at < task.count; at += kLanes<double>) {
    Reals radius = -2 * logarithm(load(task.firsts + at));
    for (Size lane = 0; lane < kLanes<double>; ++lane) radius[lane] = __builtin_sqrt(radius[lane]);
    Reals cosine;
    Reals sine;
    cosine_and_sine(load(task.seconds + at), cosine, sine);
    store(task.firsts + at, radius * cosine);
    store(task.seconds + at, radius * sine);
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
