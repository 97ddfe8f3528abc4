// The arrays of a model as they lie in memory, and the one product that multiplies them out.
#pragma once

#include <atomic>
#include <cfenv>
#include <vector>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch::models {

// A label from 0 up is a mode. One below kUnlabelled is a bond, which two arrays share.
constexpr Size kUnlabelled = -1;  // of an axis of length 1 that is neither

struct Axis {
  Size label;
  Size length;
  Size stride;

  [[nodiscard]] bool is_mode() const { return label >= 0; }
  [[nodiscard]] bool is_bond() const { return label < kUnlabelled; }
};

// `storage` is empty if the numbers are borrowed.
template <class T>
struct Tensor {
  const T* data = nullptr;
  std::vector<Axis> axes;
  Buffer<T> storage;

  [[nodiscard]] Size size() const {
    Size cells = 1;
    for (const Axis& axis : axes) cells *= axis.length;
    return cells;
  }
};

// Gives the axes row-major strides, and returns the number of cells.
Size lay_out(std::vector<Axis>& axes);

// A row-major copy.
template <class T>
Tensor<T> copied(const Tensor<T>& tensor, Team& team);

// Copies the numbers, unless the axes from `first` on are row-major already.
template <class T>
void make_contiguous(Tensor<T>& tensor, Team& team, Size first = 0);

// Whether any product so far has overflowed or underflowed, on any thread.
class RangeWatch {
 public:
  template <class Work>
  void during(const Work& work) {
    if (std::fetestexcept(kFlags) != 0) std::feclearexcept(kFlags);
    work();
    if (std::fetestexcept(kFlags) != 0) has_left_ = true;
  }

  [[nodiscard]] bool has_left() const { return has_left_; }

 private:
  static constexpr int kFlags = FE_OVERFLOW | FE_UNDERFLOW;
  std::atomic<bool> has_left_ = false;
};

// A row-major array, as the cells before one axis, that axis, and the cells after it.
template <class T>
struct Folded {
  const T* data;
  Size before;
  Size depth;
  Size after;
};

// out[b, a] = sum over k of vector[k] * tensor[b, k, a], on the calling thread.
template <class T>
void vector_product(Folded<T> tensor, const T* vector, T* out);

// out[b, i, a] = sum over k of matrix[i, k] * tensor[b, k, a].
template <class T>
void mode_product(Folded<T> tensor, Matrix<const T> matrix, T* out, RangeWatch& watch, Team& team);

}  // namespace tensketch::models
