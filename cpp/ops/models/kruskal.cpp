#include "ops/models/kruskal.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"
#include "ops/models/network.hpp"

namespace tensketch::models {

namespace {

// The rows of a cell that lies so many ahead are fetched.
constexpr Size kCellsAhead = 8;

template <class T>
std::vector<Size> checked_sides(Terms<T>& terms, Team& team) {
  std::vector<Size> sides;
  for (auto& factor : terms.factors) {
    require(length(factor.axes) == 2 && factor.axes[1].length == length(terms.weights),
            "a factor does not match the weights");
    make_contiguous(factor, team, 1);
    sides.push_back(factor.axes[0].length);
  }
  return sides;
}

// The Khatri-Rao product of a matrix and some factors.
template <class T>
Tensor<T> khatri_rao(Tensor<T> product, std::span<const Tensor<T>> factors, Team& team) {
  make_contiguous(product, team);
  for (const auto& factor : factors) {
    const Axis own = factor.axes[0];
    const Size rank = factor.axes[1].length;
    product.axes[0].length *= own.length;
    const Buffer<T> longer(lay_out(product.axes));
    team.share_blocks(product.axes[0].length, rows_per_block(rank), [&](Range block) {
      const T* left = product.data + block.begin / own.length * rank;
      for (Size row = block.begin, i = row % own.length; row < block.end; ++row) {
        const T* right = factor.data + i * own.stride;
        T* __restrict to = longer.data() + row * rank;
        for (Size r = 0; r < rank; ++r) to[r] = left[r] * right[r];
        if (++i < own.length) continue;
        i = 0;
        left += rank;
      }
    });
    product.storage = longer;
    product.data = longer.data();
  }
  return product;
}

// Adds `Width` terms of one cell to as many sums. The weights come first, or a long product could
// underflow.
template <Size Width, class T>
void add_terms(const T* weights, std::span<const T* const> rows, Size first, double* sums) {
  std::array<double, Width> terms{};
  for (Size r = 0; r < Width; ++r) terms[r] = weights[first + r];
  for (const T* row : rows) {
    for (Size r = 0; r < Width; ++r) terms[r] *= row[first + r];
  }
  for (Size r = 0; r < Width; ++r) sums[r] += terms[r];
}

}  // namespace

template <class T>
Tensor<T> kruskal_block(Terms<T> terms, Team& team) {
  Tensor<T> block;
  for (const Size side : checked_sides(terms, team)) block.axes.push_back({0, side, 0});
  const Size cells = lay_out(block.axes);
  const Size rank = length(terms.weights);
  block.storage = Buffer<T>(cells);
  block.data = block.storage.data();
  if (cells == 0 || rank == 0) {
    std::ranges::fill(block.storage, T{0});
    return block;
  }
  // A single slice only changes the weights.
  std::vector<T> weights(terms.weights.begin(), terms.weights.end());
  std::erase_if(terms.factors, [&](const Tensor<T>& factor) {
    for (Size r = 0; factor.axes[0].length == 1 && r < rank; ++r) weights[r] *= factor.data[r];
    return factor.axes[0].length == 1;
  });
  // The modes are cut into two runs that are as even as can be. The smaller takes the weights.
  Size cut = 0;
  Size rows = 1;
  for (; cut < length(terms.factors); ++cut) {
    const Size more = rows * terms.factors[cut].axes[0].length;
    if (more + cells / more >= rows + cells / rows) break;
    rows = more;
  }
  const Tensor<T> weighted{weights.data(), {{0, 1, rank}, {1, rank, 1}}, {}};
  const auto side = [&](std::span<const Tensor<T>> run, bool has_weights) {
    return has_weights || run.empty() ? khatri_rao(weighted, run, team)
                                      : khatri_rao(run[0], run.subspan(1), team);
  };
  if (terms.factors.empty()) {
    block.storage[0] = 0;
    for (const T weight : weights) block.storage[0] += weight;
    return block;
  }
  const std::span<const Tensor<T>> factors(terms.factors);
  const Tensor<T> left = side(factors.first(cut), rows <= cells / rows);
  const Tensor<T> right = side(factors.subspan(cut), rows > cells / rows);
  RangeWatch unread;
  mode_product<T>({left.data, rows, rank, 1}, {right.data, cells / rows, rank},
                  block.storage.data(), unread, team);
  return block;
}

template <class T>
void kruskal_cells(Terms<T> terms, Matrix<const std::int64_t> coords, std::span<double> out,
                   Team& team) {
  check_cells(coords, checked_sides(terms, team));
  const Size rank = length(terms.weights);
  const Size flops = 8 * (rank + 8) * (coords.rows + 1);
  team.share_blocks(coords.cols, ceil_div(tuning::kMinFlopsPerThread, flops), [&](Range block) {
    std::vector<const T*> rows(terms.factors.size());
    for (Size e = block.begin; e < block.end; ++e) {
      for (Size mode = 0; mode < coords.rows; ++mode) {
        const Tensor<T>& factor = terms.factors[mode];
        const std::int64_t* ids = coords.row(mode);
        rows[mode] = factor.data + ids[e] * factor.axes[0].stride;
        const T* ahead =
            factor.data + ids[std::min(e + kCellsAhead, block.end - 1)] * factor.axes[0].stride;
        for (Size r = 0; r < rank; r += 64 / Size{sizeof(T)}) __builtin_prefetch(ahead + r);
      }
      std::array<double, 8> sums{};
      Size r = 0;
      for (; r + 8 <= rank; r += 8) add_terms<8, T>(terms.weights.data(), rows, r, sums.data());
      for (; r + 2 <= rank; r += 2) add_terms<2, T>(terms.weights.data(), rows, r, sums.data());
      if (r < rank) add_terms<1, T>(terms.weights.data(), rows, r, sums.data());
      out[e] =
          (sums[0] + sums[2]) + (sums[4] + sums[6]) + ((sums[1] + sums[3]) + (sums[5] + sums[7]));
    }
  });
}

template Tensor<float> kruskal_block(Terms<float>, Team&);
template Tensor<double> kruskal_block(Terms<double>, Team&);
template void kruskal_cells(Terms<float>, Matrix<const std::int64_t>, std::span<double>, Team&);
template void kruskal_cells(Terms<double>, Matrix<const std::int64_t>, std::span<double>, Team&);

}  // namespace tensketch::models
