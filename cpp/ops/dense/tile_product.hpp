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

// Whether a matrix of this many columns is quicker with BLAS, which cannot convert as it reads.
bool suits_blas(Size rank);

// A matrix cut into panels of a few columns, each contiguous. It is kept until another is given.
template <class T>
class Panels {
 public:
  const T* of(Matrix<const T> matrix, Size width);

 private:
  Buffer<T> storage_;
  Matrix<const T> matrix_{};
  Size width_ = 0;
};

// One thread's scratch memory. Results are contiguous, and need room for one more vector.
template <class T>
class TileMultiplier {
 public:
  // out[b, r, a] = sum over i of matrix[i, r] * tile[b, i, a]. The matrix must not change between
  // calls.
  template <class Stored>
  void times(const Folded<Stored>& tile, Matrix<const T> matrix, T* out);

  // out[i, j] = sum over b and a of left[b, i, a] * right[b, j, a]. With `symmetric`, the two are
  // the same, and only the lower triangle is written.
  void cross(const Folded<T>& left, const Folded<T>& right, bool symmetric, T* out);

  // The same for one slab and a few rows on the right. BLAS would first copy the wide operand.
  template <class Stored>
  void cross_narrow(const Folded<Stored>& wide, const Folded<T>& narrow, T* out);

 private:
  template <class Stored>
  void times_rows(const Stored* rows, Size count, Size spacing, Matrix<const T> matrix, T* out);
  template <class Stored>
  void times_slab(const Stored* slab, Size stride, Size after, Matrix<const T> matrix, T* out);

  std::vector<T> turned_;
  std::vector<T> spare_;
  Panels<T> for_rows_;
  Panels<T> for_slabs_;
};

// Contracts `axis` of a contiguous tile with the column of `matrix` that the index along `tied`
// names. This is one step of a product with a Khatri-Rao matrix.
template <class T>
void tied_product(const T* tile, const std::vector<Size>& sides, Size axis, Size tied,
                  Matrix<const T> matrix, T* out);

}  // namespace tensketch
