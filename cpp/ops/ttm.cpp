#include "ops/ttm.hpp"

#include <algorithm>

#include "base/blas.hpp"
#include "base/errors.hpp"
#include "kernels/tuning.hpp"

namespace tensketch {

template <class T>
void times_factor(Folded<const T> tensor, Matrix<const T> factor, T* out, Team& team) {
  require(factor.rows == tensor.side && factor.size() > 0, "the factor does not match the mode");
  const Size rank = factor.cols;
  const Size after = tensor.after;
  const Size grain = std::max<Size>(tuning::kMinFlopsPerThread / factor.size(), 256);
  team.run_blocks(tensor.before * after, grain, [&](Size, Range fibres) {
    if (after == 1) {
      gemm<T>({fibres.size(), rank, tensor.side},
              {tensor.data + fibres.begin * tensor.side, tensor.side}, {factor.data, rank},
              out + fibres.begin * rank, rank);
      return;
    }
    for (Size fibre = fibres.begin; fibre < fibres.end;) {
      const Size slab = fibre / after;
      const Size column = fibre % after;
      const Size count = std::min(after - column, fibres.end - fibre);
      gemm<T>({rank, count, tensor.side}, {factor.data, rank, true},
              {tensor.data + slab * tensor.side * after + column, after},
              out + slab * rank * after + column, after);
      fibre += count;
    }
  });
}

template void times_factor(Folded<const float>, Matrix<const float>, float*, Team&);
template void times_factor(Folded<const double>, Matrix<const double>, double*, Team&);

}  // namespace tensketch
