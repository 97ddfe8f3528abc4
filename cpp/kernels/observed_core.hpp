// A Tucker core times the factor rows of each observation, and the adjoint of that.
#pragma once

#include "kernels/observed_tasks.hpp"
#include "kernels/simd.hpp"

namespace tensketch::TENSKETCH_LEVEL {

// out = the sum over k of row[k] * parent[k]
inline void combine_slices(Size rank, Size size, const double* row, const double* parent,
                           double* out) {
  for_tiles<8>(size / kLanes<double>, [&](Size first, auto vectors) {
    constexpr int kVectors = decltype(vectors)::kValue;
    Vector<double> sum[kVectors] = {};
    const double* from = parent + first * kLanes<double>;
    for (Size k = 0; k < rank; ++k, from += size) {
      TENSKETCH_UNROLL
      for (int v = 0; v < kVectors; ++v) sum[v] += row[k] * load(from + v * kLanes<double>);
    }
    TENSKETCH_UNROLL
    for (int v = 0; v < kVectors; ++v) store(out + (first + v) * kLanes<double>, sum[v]);
  });
}

// The first level at which entry e differs from the one before, and at most the last.
TENSKETCH_INLINE Size first_change(const CoreChain& chain, const Id* const* ids, Size e) {
  Size level = 0;
  while (level + 1 < chain.levels && chain.last[level] == ids[level][e]) ++level;
  return level;
}

inline void core_rows(const CoreChain& chain, const double** partials, Size count,
                      const Id* const* ids, double* out, Size stride) {
  for (Size e = 0; e < count; ++e, out += stride) {
    for (Size level = first_change(chain, ids, e); level < chain.levels; ++level) {
      const Size id = chain.last[level] = ids[level][e];
      const Size size = chain.sizes[level];
      const bool is_last = level + 1 == chain.levels;
      if (const double* table = chain.tables[level]; table != nullptr) {
        const Size rank = chain.ranks[level];
        double* to = is_last ? out : chain.buffers[level];
        combine_slices(rank, size, table + id * rank, partials[level], to);
        partials[level + 1] = to;
      } else {
        partials[level + 1] = partials[level] + id * size;
        if (is_last) __builtin_memcpy(out, partials[level + 1], size * sizeof(double));
      }
    }
  }
}

// The level above gains the outer product of a factor row and `sum`.
TENSKETCH_INLINE void pass_up(const CoreChain& chain, Size level, Size id, const double* sum,
                              double* core) {
  const Size size = chain.sizes[level];
  const double* table = chain.tables[level];
  const Size rank = table != nullptr ? chain.ranks[level] : 1;
  double* to = (level == 0 ? core : chain.buffers[level - 1]) + (table != nullptr ? 0 : id * size);
  for (Size k = 0; k < rank; ++k, to += size) {
    const double weight = table != nullptr ? table[id * rank + k] : 1.0;
    for (Size at = 0; at < size; at += kLanes<double>) {
      store(to + at, load(to + at) + weight * load(sum + at));
    }
  }
}

inline void add_to_core(const CoreChain& chain, Size count, const Id* const* ids,
                        const double* rows, Size stride, double* core) {
  const Size leaf = chain.levels - 1;
  const auto close_from = [&](Size first) {
    for (Size level = leaf - 1; level >= first && chain.last[level] != kNoId; --level) {
      pass_up(chain, level, chain.last[level], chain.buffers[level], core);
      __builtin_memset(chain.buffers[level], 0, chain.sizes[level] * sizeof(double));
      chain.last[level] = kNoId;
    }
  };
  if (count == 0) close_from(0);
  for (Size e = 0; e < count; ++e) {
    const Size first = first_change(chain, ids, e);
    close_from(first);
    for (Size level = first; level < leaf; ++level) chain.last[level] = ids[level][e];
    pass_up(chain, leaf, ids[leaf][e], rows + e * stride, core);
  }
}

}  // namespace tensketch::TENSKETCH_LEVEL
