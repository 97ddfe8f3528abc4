#pragma once

#include <span>
#include <vector>

#include "base/errors.hpp"
#include "random/hash.hpp"

namespace tensketch {

// An entry goes to the sum of its modes' buckets, modulo `size`, with the product of their signs.
struct TensorHash {
  std::vector<Size> modes;
  std::vector<std::span<const SignedBucket>> tables;  // for each of those, a cell per slice
  Size size;

  void check(const std::vector<Size>& extents) const {
    require(size > 0 && size <= kMaxBuckets && modes.size() == tables.size(),
            "the hash is malformed");
    for (Size i = 0; i < length(modes); ++i) {
      require(modes[i] >= 0 && modes[i] < length(extents) && length(tables[i]) == extents[modes[i]],
              "a hash table does not match its mode");
      SignedBucket room = 0;  // its top bit is set by a bucket past the size
      const auto last = static_cast<SignedBucket>(size - 1);
      for (const SignedBucket cell : tables[i]) room |= last - bucket_of(cell);
      require((room & kNegative) == 0, "a bucket is out of range");
    }
  }
};

}  // namespace tensketch
