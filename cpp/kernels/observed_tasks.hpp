// What the kernels for observed entries are given.
//
// The design of a slice has a row h for each of its observations x, such that the model predicts
// h . a from the slice's factor row a. A block of it holds x in the column after h.
#pragma once

#include "base/views.hpp"

namespace tensketch {

// out[e] = the product over the modes m of tables[m][ids[m][first + e]].
template <class T>
struct HadamardRows {
  Size modes;
  const Id* const* ids;
  const T* const* tables;
  Size width;     // of the tables' rows, in whole vectors
  Size readable;  // the length of the ids
  Size first;
  Size count;
  T* out;
  Size stride;
};

// sums[r, c] (+)= the sum over e of block[e, r] * block[e, c], for c <= r <= rank and c < rank. So
// the last row is the right-hand side. Other cells of `sums` may be overwritten.
template <class T>
struct NormalSums {
  Size rank;
  Size count;
  const T* block;
  Size stride;  // of both matrices, in whole vectors and above `rank`
  bool adds;
  T* sums;
};

// A problem in each lane of a vector: min a' G a / 2 - b' a + ridge' a^2 / 2 + l1' |a|.
template <class T>
struct LaneProblems {
  Size rank;
  const T* normal;  // the rows of G's lower triangle, and then b
  const T* ridge;
  const T* l1;
  T least_diagonal;  // the size of what was subtracted to give G, which sets its rounding error
  bool nonnegative;
  Size rounds;  // of coordinate descent, or 0 to factor G, which ignores signs and l1
  T relaxation;
  T* rows;    // the old a, and then the new
  T* work;    // as large as `normal`, and three times `rows` more
  T* scores;  // two vectors: 2 b' a - a' G a, and the sum of G[r, r] a[r]^2
  // If given, a is drawn about the solution: these normals times a root of G's inverse are added.
  const T* noise = nullptr;
};

// A Tucker core that is multiplied by a factor row at each level, down to one padded row. Entries
// that follow each other share the levels in which their ids agree.
struct CoreChain {
  Size levels;
  const Size* ranks;
  const Size* sizes;            // of what is left after each level
  const double* const* tables;  // with `ranks` columns; null where the id picks a slice of the core
  double* const* buffers;       // for each level, of its size
  Id* last;                     // the ids that the buffers stand for
};

constexpr Id kNoId = ~Id{0};

template <class T>
struct ObservedKernels {
  void (*hadamard_rows)(const HadamardRows<T>& task);
  void (*normal_sums)(const NormalSums<T>& task);
  void (*solve_lanes)(const LaneProblems<T>& task);
};

struct CoreKernels {
  // out[e] = the chain's end for the ids[level][e]. `partials` has the core, then room for a
  // pointer for each level.
  void (*core_rows)(const CoreChain& chain, const double** partials, Size count,
                    const Id* const* ids, double* out, Size stride);
  // The adjoint: adds each of `rows` times its factor rows to `core`. With a `count` of 0, it adds
  // what is still in the buffers, which start as zeros.
  void (*add_to_core)(const CoreChain& chain, Size count, const Id* const* ids, const double* rows,
                      Size stride, double* core);
};

}  // namespace tensketch
