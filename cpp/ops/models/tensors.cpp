#include "ops/models/tensors.hpp"

#include <algorithm>
#include <array>
#include <new>
#include <utility>

#include "ops/common/padded.hpp"

namespace tensketch::models {

namespace {

// A panel of the right operand has about so many bytes, so that it stays in the first cache.
constexpr Size kPanelBytes = 24 << 10;
// The rows of the left operand that meet a panel at a time.
constexpr Size kPanelRows = 32;
// A copy that transposes takes so many cells of the last axis at a time.
constexpr Size kTransposedRun = 512;
// No array may have more cells. The limit keeps every size in range.
constexpr Size kMostCells = Size{1} << 56;

// How many of `count` steps of this cost a thread takes at a time.
Size grain_for(Size count, Size flops, const Team& team) {
  return std::max(ceil_div(tuning::kMinFlopsPerThread, flops), count / (8 * team.threads()));
}

// For each matrix of a stack, out = left * right. The rows of `right` may lie across memory.
template <class T>
struct StackedProduct {
  Matrix<const T> left;
  const T* right;
  Size count;
  Size cols;
  bool is_transposed;

  void pack(Size matrix, Range columns, T* panel) const {
    const Size depth = left.cols;
    const Size width = padded<T>(columns.size());
    const T* from = right + matrix * depth * cols;
    for (Size k = 0; k < depth; ++k, panel += width) {
      if (is_transposed) {
        for (Size j = 0; j < columns.size(); ++j) panel[j] = from[(columns.begin + j) * depth + k];
      } else {
        std::copy_n(from + k * cols + columns.begin, columns.size(), panel);
      }
      std::fill(panel + columns.size(), panel + width, T{0});
    }
  }
};

template <class T>
void multiply_stack(const StackedProduct<T>& task, T* out, RangeWatch& watch, Team& team) {
  const Size rows = task.left.rows;
  const Size depth = task.left.cols;
  const Size lanes = kernels<T>().lanes;
  const Size tile = 3 * lanes;
  const Size widest = std::min(round_up(ceil_div(kPanelBytes, depth * Size{sizeof(T)}), tile),
                               padded<T>(task.cols));
  const Size panels = ceil_div(task.cols, widest);
  const Size runs = ceil_div(rows, kPanelRows);
  const Size steps = task.count * panels * runs;
  const Size height = std::min(rows, kPanelRows);
  team.share_blocks(steps, grain_for(steps, height * depth * widest, team), [&](Range block) {
    const Buffer<T> room(depth * widest + height * lanes);
    T* spare = room.data() + depth * widest;
    const std::array<Id, kPanelRows> parents{};
    watch.during([&] {
      for (Size step = block.begin; step < block.end; ++step) {
        const Size matrix = step / runs / panels;
        const Size first = step / runs % panels * widest;
        const Size end = std::min(first + widest, task.cols);
        const Size row = step % runs * kPanelRows;
        const Size count = std::min(kPanelRows, rows - row);
        // What is left after the whole vectors is taken as one that overlaps them, if there are
        // any.
        const Size cut = end - (end - first) % lanes;
        const Range rest{cut < end ? std::max(end - lanes, first) : end, end};
        for (const auto& [columns, panel] :
             {std::pair(Range{first, cut}, room.data()),
              std::pair(rest, room.data() + depth * (cut - first))}) {
          if (columns.size() == 0) continue;
          if (step == block.begin || row == 0) task.pack(matrix, columns, panel);
          T* to = out + (matrix * rows + row) * task.cols + columns.begin;
          const bool is_narrow = columns.size() < lanes;
          kernels<T>().row_products({.count = count,
                                     .rows = task.left.row(row),
                                     .row_stride = depth,
                                     .row_ids = nullptr,
                                     .matrices = panel,
                                     .matrix_stride = 0,
                                     .parents = parents.data(),
                                     .depth = depth,
                                     .width = std::max(columns.size(), lanes),
                                     .out = is_narrow ? spare : to,
                                     .out_stride = is_narrow ? lanes : task.cols,
                                     .out_ids = nullptr});
          if (is_narrow) copy_rows(count, columns.size(), spare, lanes, to, task.cols);
        }
      }
    });
  });
}

}  // namespace

Size lay_out(std::vector<Axis>& axes) {
  Size cells = 1;
  for (Size a = length(axes) - 1; a >= 0; --a) {
    axes[a].stride = cells;
    if (__builtin_mul_overflow(cells, axes[a].length, &cells) || cells > kMostCells) {
      throw std::bad_alloc();
    }
  }
  return cells;
}

template <class T>
Tensor<T> copied(const Tensor<T>& tensor, Team& team) {
  Tensor<T> copy{nullptr, tensor.axes, {}};
  const Size cells = lay_out(copy.axes);
  copy.storage = Buffer<T>(cells);
  copy.data = copy.storage.data();
  std::vector<Axis> axes;  // with those joined that follow each other in memory
  for (const Axis& axis : tensor.axes) {
    if (!axes.empty() && axes.back().stride == axis.length * axis.stride) {
      axes.back() = {0, axes.back().length * axis.length, axis.stride};
    } else if (axis.length > 1) {
      axes.push_back(axis);
    }
  }
  if (cells == 0) return copy;
  const Axis last = axes.empty() ? Axis{0, 1, 1} : axes.back();
  const Size run = std::min(last.length, last.stride == 1 ? kCopyGrain : kTransposedRun);
  const Size lines = cells / last.length;
  team.share_blocks(lines * ceil_div(last.length, run), rows_per_block(run), [&](Range block) {
    for (Size step = block.begin; step < block.end; ++step) {
      const Size first = step / lines * run;
      const T* from = tensor.data + first * last.stride;
      for (Size a = length(axes) - 2, rest = step % lines; a >= 0; rest /= axes[a--].length) {
        from += rest % axes[a].length * axes[a].stride;
      }
      T* to = copy.storage.data() + step % lines * last.length + first;
      const Size count = std::min(run, last.length - first);
      if (last.stride == 1) std::copy_n(from, count, to);
      for (Size i = 0; last.stride != 1 && i < count; ++i) to[i] = from[i * last.stride];
    }
  });
  return copy;
}

template <class T>
void make_contiguous(Tensor<T>& tensor, Team& team, Size first) {
  for (Size a = length(tensor.axes) - 1, cells = 1; a >= first; cells *= tensor.axes[a--].length) {
    if (tensor.axes[a].length > 1 && tensor.axes[a].stride != cells) {
      tensor = copied(tensor, team);
      return;
    }
  }
}

template <class T>
void vector_product(Folded<T> tensor, const T* vector, T* out) {
  (tensor.after == 1 ? kernels<T>().tied_fibres : kernels<T>().tied_lines)(
      {tensor.before, tensor.depth, tensor.after, 1, 1, true, tensor.data, vector, out});
}

template <class T>
void mode_product(Folded<T> tensor, Matrix<const T> matrix, T* out, RangeWatch& watch, Team& team) {
  const Size depth = tensor.depth;
  const Size after = tensor.after;
  if (matrix.rows == 1) {
    // Each number is used once, so reading it is most of the cost.
    const Size grain = grain_for(tensor.before, 8 * depth * after, team);
    team.share_blocks(tensor.before, grain, [&](Range block) {
      watch.during([&] {
        vector_product<T>({tensor.data + block.begin * depth * after, block.size(), depth, after},
                          matrix.data, out + block.begin * after);
      });
    });
  } else if (after > 1) {
    multiply_stack<T>({matrix, tensor.data, tensor.before, after, false}, out, watch, team);
  } else if (tensor.before > 1) {
    multiply_stack<T>({{tensor.data, tensor.before, depth}, matrix.data, 1, matrix.rows, true}, out,
                      watch, team);
  } else {
    mode_product<T>({matrix.data, matrix.rows, depth, 1}, {tensor.data, 1, depth}, out, watch,
                    team);
  }
}

template Tensor<float> copied(const Tensor<float>&, Team&);
template Tensor<double> copied(const Tensor<double>&, Team&);
template void make_contiguous(Tensor<float>&, Team&, Size);
template void make_contiguous(Tensor<double>&, Team&, Size);
template void vector_product(Folded<double>, const double*, double*);
template void mode_product(Folded<float>, Matrix<const float>, float*, RangeWatch&, Team&);
template void mode_product(Folded<double>, Matrix<const double>, double*, RangeWatch&, Team&);

}  // namespace tensketch::models
