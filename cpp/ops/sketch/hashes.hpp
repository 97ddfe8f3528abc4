// The signed buckets of many indices.
#pragma once

#include <cstdint>
#include <span>

#include "base/team.hpp"
#include "random/hash.hpp"

namespace tensketch {

void fill_hashes(const SignedHash& hash, std::span<const std::int64_t> indices, SignedBucket* out,
                 Team& team);

}  // namespace tensketch
