// The inner loops, as a table per precision and CPU level.
//
// Kernels work in whole vectors. A "padded" row has room up to the next multiple of `lanes`. The
// lanes past a row's width hold leftovers, which never mix with the others.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/views.hpp"
#include "kernels/count_tasks.hpp"
#include "kernels/loss_tasks.hpp"
#include "kernels/observed_tasks.hpp"

namespace tensketch {

// A run of non-zeros that starts a fibre.
template <class T>
struct Leaves {
  Size count;
  const Id* ids;
  const T* values;
  const std::uint8_t* opens;  // 1 where a fibre starts. The first entry's is not read.
  Size readable;              // how many ids may be read to fetch rows ahead; 0 if those are cached
};

// For each parent p: out[p] (+)= sum over its children c of factor[ids[c]] (outer) vectors[c].
template <class T>
struct OuterSums {
  Size parents;
  const Id* bounds;  // the children of p are bounds[p] to bounds[p + 1]
  bool continues;    // whether the first parent adds to what `out` holds
  const Id* ids;
  const T* factor;
  Size rank;  // the columns of `factor`
  Size factor_stride;
  const T* vectors;
  Size vector_stride;
  Size width;  // of each vector, padded
  T* out;      // rank x width for each parent
  Size out_stride;
};

// For each c: out[c] = rows[c] * matrices[parents[c]].
template <class T>
struct RowProducts {
  Size count;
  const T* rows;
  Size row_stride;
  const Id* row_ids;  // if given, c uses rows[row_ids[c]]
  const T* matrices;  // depth x width with no padding, but readable for one vector past the end
  Size matrix_stride;
  const Id* parents;  // never decreasing
  Size depth;
  Size width;
  T* out;  // padded
  Size out_stride;
  const Id* out_ids;  // if given, c adds to out[out_ids[c]]
};

// For each e: out[places[e]] += values[e] * the elementwise product of tables[m][ids[m][e]].
template <class T>
struct ElementwiseProducts {
  Size count;
  const T* values;
  Size modes;
  const T* const* tables;
  const Id* const* ids;
  Size width;  // of every row, padded
  const Size* places;
  T* out;
};

// For each fibre f, let p be the elementwise product of tables[m][ids[m][f]]. Then
// out[out_ids[f]] += p * vectors[f]; or, with no `out`, vectors[f] = p.
template <class T>
struct FibreProducts {
  Size count;
  Size readable;  // how many ids there are, for fetching ahead
  Size modes;
  const T* const* tables;
  const Id* const* ids;
  Size width;  // of every row, padded
  T* vectors;
  T* out;
  const Id* out_ids;
};

// rows = scaled + relaxation * (rows - scaled), where scaled = old * old_scales. All are padded.
template <class T>
struct Relaxation {
  Size count;
  Size width;
  const T* old;
  const T* old_scales;
  T relaxation;
  bool clips;  // whether negative results become 0
  T* rows;
  const T* others;
  T* inner;  // gets each column's inner product with `others`
};

// out = matrix' * slab, for a narrow matrix and a slab that is at least one vector wide.
template <class T, class Stored>
struct SlabProduct {
  Size depth;
  Size rank;
  Size width;
  const T* matrix;     // depth x rank, as panels of depth x panel_width
  Size panel_width;    // as `slab_panel_width` gives it
  const Stored* slab;  // depth x width
  Size stride;         // between the slab's rows
  T* out;              // rank x width
};

// out = fibres * matrix. `out` needs room for one vector past its end.
template <class T, class Stored>
struct FibresProduct {
  Size count;
  Size depth;
  Size rank;
  const Stored* fibres;  // count x depth
  Size spacing;          // between the fibres
  const T* matrix;       // depth x rank, as panels of depth x lanes
  T* converted;          // room for tuning::kProductRows fibres, unless they are stored as T
  T* out;                // count x rank
};

template <class T, class Stored>
struct DenseProducts {
  void (*slab)(const SlabProduct<T, Stored>& task);
  void (*fibres)(const FibresProduct<T, Stored>& task);
};

// out[b, a] = sum over i of matrix[i, k] * tile[b, i, a], where k = (b or a) / run % rank.
template <class T>
struct TiedProduct {
  Size before;
  Size side;
  Size after;
  Size rank;
  Size run;
  bool is_tied_above;  // whether b gives k
  const T* tile;
  const T* matrix;
  T* out;
};

// sums[bucket] += sign * scale * values[e], where the entry's phase is the sum over m of
// phases[m][ids[m][e]]. See `suits_phases` in ops/sketch.cpp.
template <class T>
struct BucketSums {
  Size count;
  Size modes;  // at most kMostPhaseModes
  const Id* const* ids;
  const Id* const* phases;
  bool is_sorted;  // whether the first mode's ids never fall
  Size size;
  const T* values;
  double scale;
  double* sums;
};
constexpr int kMostPhaseModes = 6;

// Two standard normals from each draw. The arrays have room for whole vectors.
struct NormalPairs {
  Size count;
  const std::uint64_t* seeds;
  const std::uint64_t* streams;
  const std::uint64_t* indices;
  double* firsts;
  double* seconds;
};

// Repeats columns[r] = shrink(targets[r] - sum over k of coupling[r, k] * columns[k]) for each r,
// where shrink moves a number towards zero by thresholds[r], and may then clip it at zero.
template <class T>
struct ColumnRounds {
  Size rank;
  Size count;  // the entries of a column: a multiple of four vectors
  Size rounds;
  const T* coupling;
  const T* thresholds;
  bool nonnegative;
  const T* targets;
  T* columns;
};

// to[j] += weight * from[j], for rows that are not padded.
template <class T, class Sum>
struct Addition {
  Sum* to;
  const T* from;
  Sum weight;
};

// Row i of a long matrix is paired with the rows of a short one that its `depth` cells name, each
// with weight or -weight by the cell's sign. Rows are not padded.
template <class T, class Sum>
struct SignedRows {
  Size count;
  Size depth;
  Size width;
  const Id* cells;
  Sum weight;
  const T* from;
  Sum* to;
};

template <class T>
struct Kernels {
  Size lanes;
  ObservedKernels<T> observed;
  // out[fibre] = sum of value * factor[id]. Rows of both are padded to `width`.
  void (*gather_leaves)(const Leaves<T>& leaves, const T* factor, Size width, T* out);
  // out[id] += value * rows[fibre]. Rows of both are padded to `width`.
  void (*scatter_leaves)(const Leaves<T>& leaves, const T* rows, Size width, T* out);
  // out[to[e]] += values[e] * rows[from[e]]. Rows of both are padded to `width`.
  void (*add_scaled_rows)(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                          Size width, T* out);
  void (*add_row_products)(const ElementwiseProducts<T>& task);
  void (*fibre_products)(const FibreProducts<T>& task);
  void (*descend_columns)(const ColumnRounds<T>& task);
  void (*relax_rows)(const Relaxation<T>& task);
  void (*sum_responsibilities)(const Responsibilities<T>& task, RateSums& totals);
  void (*step_counts)(const CountSteps<T>& task);
  // Each of `count` vectors of length `done` becomes its Kronecker product with signs[i] * rows[i].
  void (*extend_kronecker)(Size count, Size done, Size width, const T* const* rows, const T* signs,
                           T* out, Size stride);
  // Signed buckets, as in random/hash.hpp: cells[e] = combine(cells[e], tables[m][ids[m][e]]), for
  // one or two modes m. `spare` has room for `count` cells.
  void (*add_cells)(Size count, Size modes, const Id* const* ids, const Id* const* tables, Id size,
                    Id* spare, Id* cells);
  // cells[e] = combine(table[e], shift)
  void (*shift_cells)(Size count, const Id* table, Id shift, Id size, Id* cells);
  void (*cells_to_phases)(Size count, const Id* cells, Id size, Id shift, Id* phases);
  void (*add_to_buckets)(const BucketSums<T>& task);
  // Adds each long row to its short rows; and sets each long row to the sum of its short rows.
  void (*scatter_signed_rows)(const SignedRows<T, double>& task);
  void (*gather_signed_rows)(const SignedRows<T, T>& task);
  // Moves each cell's sign to its value, which leaves the bucket.
  void (*apply_signs)(Size count, Id* cells, T* values);
  void (*outer_sums)(const OuterSums<T>& task);
  void (*row_products)(const RowProducts<T>& task);
  void (*add_rows)(Size count, const Addition<T, T>* additions, Size width);
  void (*add_rows_to_doubles)(Size count, const Addition<T, double>* additions, Size width);
  Size (*slab_panel_width)(Size rank, Size width);
  DenseProducts<T, T> products;
  DenseProducts<T, double> products_of_doubles;
  // For `after` = 1 and `is_tied_above`, with the matrix transposed.
  void (*tied_fibres)(const TiedProduct<T>& task);
  void (*tied_lines)(const TiedProduct<T>& task);
  // Reads contiguous doubles of any alignment, and fetches those `ahead` bytes further on.
  void (*convert_doubles)(Size count, const std::byte* from, Size ahead, T* out);
  // out[i] = scale * values[i], rounded once.
  void (*scale_floats)(Size count, const float* values, double scale, T* out);
  void (*scale_doubles)(Size count, const double* values, double scale, T* out);
  // Also raises *largest to the largest magnitude.
  T (*sum_squares)(Size count, const T* values, T* largest);
  // Copies rows that have no padding to rows that are padded with zeros. Reads whole vectors.
  void (*spread)(Size rows, Size width, const T* from, T* to);
  // Closes the padding between the rows of each of `count` rows x width matrices, in place.
  void (*squeeze)(Size count, Size rows, Size width, T* data, Size stride);
};

struct KernelSet {
  const char* name;
  Kernels<float> float32;
  Kernels<double> float64;
  CoreKernels cores;
  void (*normal_pairs)(const NormalPairs& task);
  // SignedHash's cubic. Returns false, with `out` spoilt, unless the indices fill a vector and are
  // all below 2^32.
  bool (*hash_small_indices)(const std::uint64_t* cubic, Size buckets, Size count,
                             const std::int64_t* indices, Id* out);
  LossKernels losses;
};

}  // namespace tensketch
