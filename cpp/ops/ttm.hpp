// Products of a dense tensor with a matrix, by BLAS, with no unfolding copied.
#pragma once

#include "base/team.hpp"
#include "base/views.hpp"

namespace tensketch {

// A contiguous tensor seen from one mode.
template <class T>
struct Folded {
  T* data;
  Size before;
  Size side;
  Size after;
};

// out[b, :, a] = factor' * tensor[b, :, a]
template <class T>
void times_factor(Folded<const T> tensor, Matrix<const T> factor, T* out, Team& team);

}  // namespace tensketch
