// Passes over the cores of trains and trees.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// A left x right matrix for each slice. In a tree, `left` runs over all the children's bonds.
template <class T>
struct Core {
  T* data;
  Size side;
  Size left;
  Size right;

  [[nodiscard]] T* row(Size slice, Size index) const {
    return data + (slice * left + index) * right;
  }
  [[nodiscard]] Size size() const { return side * left * right; }
};

// A power of two for each index of a bond.
using Exponents = std::vector<std::int64_t>;

// The exponent of zero: far below any sum of real ones.
constexpr std::int64_t kExponentOfZero = -(std::int64_t{1} << 40);

// The exponents of the pairs of two bonds' indices, in row-major order.
Exponents joined_exponents(const Exponents& first, std::span<const std::int64_t> second);

// The exponent of each column's largest entry, where the left bond has the `carried` ones.
template <class T>
Exponents column_exponents(Core<const T> core, const Exponents& carried, Team& team);

// out[i, l, r] = core[i, l, r] * 2^(carried[l] - tops[r])
template <class T>
void shift_core(Core<const T> core, const Exponents& carried, const Exponents& tops, double* out,
                Team& team);

// Writes the sum of the slices over 2^e, and returns e, which is 0 unless the sum would overflow.
template <class T>
int sum_slices(Core<const T> core, std::span<double> out, Team& team);

// A core of a sum of trains. It is block-diagonal, but for a bond that the terms share.
template <class T>
void join_cores(const std::vector<Core<const T>>& terms, Core<T> out, Team& team);

// A core of an elementwise product: each slice is the Kronecker product of the two.
template <class T>
void multiply_cores(Core<const T> first, Core<const T> second, Core<T> out, Team& team);

}  // namespace tensketch
