// Products on one tile of a dense tensor, while it is in cache.
#pragma once

#include <vector>

#include "base/buffer.hpp"
#include "base/views.hpp"

namespace tensketch {

// A tile seen from one axis: entry (b, i, a) is data[slabs[b] + i * stride + a]. If `after` is 1,
// the slabs are evenly spaced and `stride` is 1.
template <class T>
struct Folded {
  const T* data;
  std::vector<Size> slabs;
  Size side;
  Size stride;
  Size after;

  [[nodiscard]] Size before() const { return length(slabs); }
  [[nodiscard]] Size spacing() const { return before() > 1 ? slabs[1] - slabs[0] : side; }
};

// The fold of a contiguous tile.
template <class T>
Folded<T> fold(const T* data, const std::vector<Size>& sides, Size axis);

// One thread's scratch memory. Results are contiguous, and need room for one more vector.
template <class T>
class TileMultiplier {
 public:
  // out[b, r, a] = sum over i of matrix[i, r] * tile[b, i, a]. The matrix must be readable for one
  // vector past its end, and must not change between calls.
  void times(const Folded<T>& tile, Matrix<const T> matrix, T* out);

  // out[i, j] = sum over b and a of left[b, i, a] * right[b, j, a]. With `symmetric`, the two are
  // the same, and only the lower triangle is written.
  void cross(const Folded<T>& left, const Folded<T>& right, bool symmetric, T* out);

 private:
  void times_rows(const T* rows, Size count, Size spacing, Matrix<const T> matrix, T* out);
  void times_slab(const T* slab, Size stride, Size after, Matrix<const T> matrix, T* out);

  std::vector<T> turned_;
  std::vector<T> spare_;
  Buffer<T> panels_;  // the last matrix that met rows, in the kernel's layout
  Matrix<const T> panels_of_{};
};

// Contracts `axis` of a contiguous tile with the column of `matrix` that the index along `tied`
// names. This is one step of a product with a Khatri-Rao matrix.
template <class T>
void tied_product(const T* tile, const std::vector<Size>& sides, Size axis, Size tied,
                  Matrix<const T> matrix, T* out);

}  // namespace tensketch
