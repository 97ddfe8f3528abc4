#include "ops/sketch/hashes.hpp"

#include "kernels/dispatch.hpp"

namespace tensketch {

void fill_hashes(const SignedHash& hash, std::span<const std::int64_t> indices, SignedBucket* out,
                 Team& team) {
  constexpr Size kIndicesPerBlock = 8192;
  team.share_blocks(length(indices), kIndicesPerBlock, [&](Range block) {
    if (active_kernels().hash_small_indices(hash.first_cubic(), hash.buckets(), block.size(),
                                            indices.data() + block.begin, out + block.begin)) {
      return;
    }
    for (Size i = block.begin; i < block.end; ++i) out[i] = hash(indices[i]);
  });
}

}  // namespace tensketch
