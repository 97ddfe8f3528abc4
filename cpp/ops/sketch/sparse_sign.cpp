#include "ops/sketch/sparse_sign.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <type_traits>
#include <vector>

#include "formats/coo.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

// The rows that go to a kernel at once. It reads them again for each tile of their columns.
constexpr Size kRowsAtOnce = 64;

// The row of a cell. Checking it here is quicker than reading the table twice.
Size row_of(SignedBucket cell, Size size) {
  if (bucket_of(cell) >= size) [[unlikely]]
    refuse("a bucket is out of range");
  return bucket_of(cell);
}

// Calls work(depth), with a constant for the two usual numbers of entries in a column.
template <class Work>
void with_depth(const SparseSign& map, const Work& work) {
  if (map.cells.cols == 1) return work(std::integral_constant<Size, 1>{});
  if (map.cells.cols == 8) return work(std::integral_constant<Size, 8>{});
  work(map.cells.cols);
}

// Adds value_of(e) times column index_of(e) of S to a vector, for each e in the range.
template <class Index, class Value>
void add_columns(const SparseSign& map, Range range, Index index_of, Value value_of,
                 double* __restrict sums) {
  with_depth(map, [&, size = map.size, table = map.cells.data, weight = map.weight](auto depth) {
    const std::array weights{weight, -weight};
    for (Size e = range.begin; e < range.end; ++e) {
      const SignedBucket* cells = table + index_of(e) * depth;
      const double value = value_of(e);
      for (Size k = 0; k < depth; ++k) {
        sums[row_of(cells[k], size)] += weights[cells[k] >> 31] * value;
      }
    }
  });
}

// Calls kernel(first, count, cells) for runs of the map's columns, once their cells are checked.
template <class Kernel>
void for_checked_runs(const SparseSign& map, Range range, const Kernel& kernel) {
  for (Size first = range.begin; first < range.end; first += kRowsAtOnce) {
    const Size count = std::min(kRowsAtOnce, range.end - first);
    const SignedBucket* cells = map.cells.row(first);
    for (Size i = 0; i < count * map.cells.cols; ++i) row_of(cells[i], map.size);
    kernel(first, count, cells);
  }
}

// Calls add(block, sums) for blocks of [0, count), where `sums` is a thread's own copy of `out`.
template <class Add>
void sum_in_copies(Size count, Size work, Matrix<double> out, Team& team, const Add& add) {
  const Size parts = std::min({team.parts(work, kCopyGrain), std::max<Size>(count, 1),
                               std::max<Size>(work / (4 * out.size()), 1),
                               affordable_copies(out.size() * Size{sizeof(double)}, 0)});
  const Size step = std::max<Size>(count / std::max<Size>(work / kCopyGrain, 1), 1);
  std::vector<Buffer<double>> copies(parts - 1);
  team.run(parts, [&](Size part) {
    if (part > 0) copies[part - 1] = Buffer<double>(out.size());
    const Matrix<double> sums{part == 0 ? out.data : copies[part - 1].data(), out.rows, out.cols};
    std::fill_n(sums.data, sums.size(), 0);
    const Range mine = Range{0, count}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += step) {
      if (begin > mine.begin) team.checkpoint();
      add(Range{begin, std::min(begin + step, mine.end)}, sums);
    }
  });
  for (const auto& copy : copies) {
    for (Size i = 0; i < out.size(); ++i) out.data[i] += copy[i];
  }
}

// How many items of this much work each make one block for a thread.
Size items_per_block(Size work) {
  return std::max<Size>(kCopyGrain / std::max<Size>(work, 1), 1);
}

}  // namespace

template <class T>
void sparse_sign_times(const SparseSign& map, MatrixStack<const T> in, MatrixStack<double> out,
                       Team& team) {
  require(in.rows == map.cells.rows && out.rows == map.size, "the matrices do not match the map");
  if (out.count * out.rows * out.cols == 0) return;
  const auto add = [&](Matrix<const T> from, Range block, Matrix<double> sums) {
    if (from.cols > 1) {
      return for_checked_runs(map, block, [&](Size first, Size count, const SignedBucket* cells) {
        kernels<T>().scatter_signed_rows(
            {count, map.cells.cols, from.cols, cells, map.weight, from.row(first), sums.data});
      });
    }
    add_columns(
        map, block, [](Size e) { return e; }, [from](Size e) { return from.data[e]; }, sums.data);
  };
  const Size work = map.cells.size() * in.cols;
  if (in.count == 1) {
    sum_in_copies(in.rows, work, out[0], team,
                  [&](Range block, Matrix<double> sums) { add(in[0], block, sums); });
    return;
  }
  team.share_blocks(in.count, items_per_block(work + map.size), [&](Range block) {
    for (Size number = block.begin; number < block.end; ++number) {
      std::fill_n(out[number].data, out[number].size(), 0);
      add(in[number], {0, in.rows}, out[number]);
    }
  });
}

template <class T>
void sparse_sign_adjoint(const SparseSign& map, MatrixStack<const T> in, MatrixStack<T> out,
                         Team& team) {
  require(out.rows == map.cells.rows && in.rows == map.size && in.count == out.count &&
              in.cols == out.cols,
          "the matrices do not match the map");
  const auto fill = [&](Matrix<const T> from, Range rows, Matrix<T> to) {
    if (from.cols > 1) {
      return for_checked_runs(map, rows, [&](Size first, Size count, const SignedBucket* cells) {
        kernels<T>().gather_signed_rows({count, map.cells.cols, from.cols, cells,
                                         static_cast<T>(map.weight), from.data, to.row(first)});
      });
    }
    with_depth(map, [&, size = map.size, table = map.cells.data](auto depth) {
      const std::array weights{static_cast<T>(map.weight), static_cast<T>(-map.weight)};
      for (Size i = rows.begin; i < rows.end; ++i) {
        const SignedBucket* cells = table + i * depth;
        T sum = weights[cells[0] >> 31] * from.data[row_of(cells[0], size)];
        for (Size k = 1; k < depth; ++k) {
          sum += weights[cells[k] >> 31] * from.data[row_of(cells[k], size)];
        }
        to.data[i] = sum;
      }
    });
  };
  if (out.cols == 0) return;
  const Size grain = items_per_block(map.cells.cols * out.cols);
  team.share_blocks(out.count * out.rows, grain, [&](Range block) {
    for (Size number = block.begin / out.rows; number * out.rows < block.end; ++number) {
      const Size first = number * out.rows;
      fill(in[number],
           {std::max<Size>(block.begin - first, 0), std::min(block.end - first, out.rows)},
           out[number]);
    }
  });
}

template <class Index, class T>
void sparse_sign_times(const SparseSign& map, const Compressed<Index, T>& matrix, bool is_csr,
                       Matrix<double> out, Team& team) {
  check_compressed(matrix, team);
  const Size lines = length(matrix.starts) - 1;
  require(is_csr
              ? lines == map.cells.rows && out.rows == map.size && out.cols == matrix.line_length
              : matrix.line_length == map.cells.rows && out.rows == lines && out.cols == map.size,
          "the matrix does not match the map");
  if (out.size() == 0) return;
  const Index* indices = matrix.indices.data();
  const T* values = matrix.values.data();
  const Size work = matrix.starts.back() * map.cells.cols;
  if (!is_csr) {
    team.share_blocks(lines, items_per_block(work / lines + map.size), [&](Range block) {
      for (Size line = block.begin; line < block.end; ++line) {
        std::fill_n(out.row(line), out.cols, 0);
        add_columns(
            map, {matrix.starts[line], matrix.starts[line + 1]},
            [indices](Size e) { return Size{indices[e]}; }, [values](Size e) { return values[e]; },
            out.row(line));
      }
    });
    return;
  }
  sum_in_copies(lines, work, out, team, [&](Range block, Matrix<double> sums) {
    with_depth(map, [&, size = map.size, table = map.cells.data](auto depth) {
      const std::array weights{map.weight, -map.weight};
      for (Size line = block.begin; line < block.end; ++line) {
        const SignedBucket* cells = table + line * depth;
        for (Size e = matrix.starts[line], end = matrix.starts[line + 1]; e < end; ++e) {
          double* column = sums.data + indices[e];
          const double value = values[e];
          for (Size k = 0; k < depth; ++k) {
            column[row_of(cells[k], size) * sums.cols] += weights[cells[k] >> 31] * value;
          }
        }
      }
    });
  });
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types
#define TENSKETCH_SPARSE_SIGN(T)                                                                \
  template void sparse_sign_times(const SparseSign&, MatrixStack<const T>, MatrixStack<double>, \
                                  Team&);                                                       \
  template void sparse_sign_adjoint(const SparseSign&, MatrixStack<const T>, MatrixStack<T>,    \
                                    Team&);                                                     \
  template void sparse_sign_times(const SparseSign&, const Compressed<std::int32_t, T>&, bool,  \
                                  Matrix<double>, Team&);                                       \
  template void sparse_sign_times(const SparseSign&, const Compressed<std::int64_t, T>&, bool,  \
                                  Matrix<double>, Team&)
// NOLINTEND(bugprone-macro-parentheses)
TENSKETCH_SPARSE_SIGN(float);
TENSKETCH_SPARSE_SIGN(double);

}  // namespace tensketch
