// The bucket and sign of an index under a CountSketch. Saved sketches depend on every bit.
#pragma once

#include <array>
#include <cstdint>

#include "base/views.hpp"
#include "random/philox.hpp"

namespace tensketch {

// A bucket in the low 31 bits, and the top bit set for a negative sign.
using SignedBucket = std::uint32_t;
constexpr SignedBucket kNegative = 0x80000000U;
constexpr Size kMaxBuckets = Size{1} << 30;

constexpr SignedBucket bucket_of(SignedBucket cell) {
  return cell & ~kNegative;
}
constexpr int sign_of(SignedBucket cell) {
  return 1 - 2 * static_cast<int>(cell >> 31);
}

// Adds the buckets modulo `size`, and multiplies the signs. No sum carries into the sign.
constexpr SignedBucket combine(SignedBucket left, SignedBucket right, SignedBucket size) {
  const SignedBucket sum = left + right;
  return sum - (bucket_of(sum) >= size ? size : 0);
}

// A random cubic modulo the prime 2^61 - 1, which is 4-wise independent (Wegman and Carter).
// Indices that differ in their top bits get unrelated cubics, so this holds for all below 2^63.
class SignedHash {
 public:
  SignedHash(RandomStream random, Size buckets) : buckets_(static_cast<std::uint64_t>(buckets)) {
    std::uint64_t draw = 0;
    for (auto& cubic : cubics_) {
      for (auto& coefficient : cubic) coefficient = random(draw++)[0] % kPrime;
    }
  }

  SignedBucket operator()(std::int64_t index) const {
    const auto bits = static_cast<std::uint64_t>(index);
    const auto& cubic = cubics_[(bits >> 60) & 7];
    const std::uint64_t point = bits & (kPrime >> 1);
    std::uint64_t value = cubic[0];
    for (int power = 1; power < 4; ++power) {
      const Wide sum = Wide{value} * point + cubic[power];
      value = (static_cast<std::uint64_t>(sum) & kPrime) + static_cast<std::uint64_t>(sum >> 61);
      value = value >= kPrime ? value - kPrime : value;
    }
    const auto bucket = static_cast<SignedBucket>((Wide{value >> 1} * buckets_) >> 60);
    return bucket | (static_cast<SignedBucket>(value & 1) << 31);
  }

  // That of the indices below 2^60, from its highest power down.
  [[nodiscard]] const std::uint64_t* first_cubic() const { return cubics_[0].data(); }
  [[nodiscard]] Size buckets() const { return static_cast<Size>(buckets_); }

 private:
  using Wide = __uint128_t;
  static constexpr std::uint64_t kPrime = (std::uint64_t{1} << 61) - 1;

  std::uint64_t buckets_;
  std::array<std::array<std::uint64_t, 4>, 8> cubics_{};
};

}  // namespace tensketch
