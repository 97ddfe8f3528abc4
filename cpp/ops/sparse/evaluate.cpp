#include "ops/sparse/evaluate.hpp"

#include <array>
#include <numeric>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"
#include "ops/sparse/chain_walk.hpp"

namespace tensketch {

namespace {

void check_coords(Matrix<const std::int64_t> coords, Size mode, Size side) {
  for (Size e = 0; e < coords.cols; ++e) {
    require(coords.row(mode)[e] >= 0 && coords.row(mode)[e] < side, "an index is out of range");
  }
}

}  // namespace

void evaluate_tucker(std::span<const double> core, const std::vector<Size>& kept_sides,
                     const std::vector<Matrix<const double>>& factors,
                     Matrix<const std::int64_t> coords, double* out, Team& team) {
  const Size kept = length(kept_sides);
  require(!factors.empty() && coords.rows == kept + length(factors), "the modes do not match");
  Size slabs = 1;
  Size slab_size = 1;
  for (Size mode = 0; mode < coords.rows; ++mode) {
    check_coords(coords, mode, mode < kept ? kept_sides[mode] : factors[mode - kept].rows);
    (mode < kept ? slabs : slab_size) *= mode < kept ? kept_sides[mode] : factors[mode - kept].cols;
  }
  require(slab_size > 0 && slabs * slab_size == length(core), "the core does not match");

  const Buffer<double> cores = with_overhang(core.data(), length(core));
  const Size stride = padded<double>(slab_size / factors[0].cols);
  // Entries of different slabs share no matrix, and are taken one at a time.
  const Size batch = kept > 0 ? 1 : batch_size(stride * Size{sizeof(double)}, coords.cols);
  const Size grain = round_up(ceil_div(tuning::kMinFlopsPerThread, slab_size), batch);
  team.share_blocks(coords.cols, grain, [&](Range block) {
    const Size room = batch * stride + kernels<double>().lanes;
    const std::array<Buffer<double>, 2> buffers{Buffer<double>(room, 0), Buffer<double>(room, 0)};
    const std::vector<Id> shared(batch, 0);
    std::vector<Id> own(batch);
    std::iota(own.begin(), own.end(), 0);
    std::vector<double> rows;
    for (Size begin = block.begin; begin < block.end; begin += batch) {
      const Size count = std::min(batch, block.end - begin);
      Size slab = 0;
      for (Size mode = 0; mode < kept; ++mode) {
        slab = slab * kept_sides[mode] + coords.row(mode)[begin];
      }
      const double* partial = cores.data() + slab * slab_size;
      Size width = slab_size;
      for (Size step = 0; step < length(factors); ++step) {
        const auto& factor = factors[step];
        rows.resize(count * factor.cols);
        for (Size e = 0; e < count; ++e) {
          std::copy_n(factor.row(coords.row(kept + step)[begin + e]), factor.cols,
                      rows.data() + e * factor.cols);
        }
        width /= factor.cols;
        kernels<double>().row_products({.count = count,
                                        .rows = rows.data(),
                                        .row_stride = factor.cols,
                                        .row_ids = nullptr,
                                        .matrices = partial,
                                        .matrix_stride = stride,
                                        .parents = step == 0 ? shared.data() : own.data(),
                                        .depth = factor.cols,
                                        .width = width,
                                        .out = buffers[step % 2].data(),
                                        .out_stride = stride,
                                        .out_ids = nullptr});
        partial = buffers[step % 2].data();
      }
      for (Size e = 0; e < count; ++e) out[begin + e] = partial[e * stride];
    }
  });
}

}  // namespace tensketch
