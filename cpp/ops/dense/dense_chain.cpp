#include "ops/dense/dense_chain.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <numeric>
#include <optional>

#include "base/errors.hpp"
#include "base/page_pool.hpp"
#include "base/thread_pool.hpp"
#include "ops/common/padded.hpp"
#include "ops/dense/load_tile.hpp"
#include "ops/dense/tile_product.hpp"

namespace tensketch {

namespace {

Size cells_of(const std::vector<Size>& sides) {
  return std::accumulate(sides.begin(), sides.end(), Size{1}, std::multiplies());
}

std::vector<Size> row_major_strides(const std::vector<Size>& shape) {
  std::vector<Size> strides(shape.size(), 1);
  for (Size axis = length(shape) - 1; axis > 0; --axis) {
    strides[axis - 1] = strides[axis] * shape[axis];
  }
  return strides;
}

template <class T>
bool is_contracted(const DenseChain<T>& chain, Size axis) {
  return std::ranges::count(chain.steps, axis, &DenseStep<T>::axis) > 0;
}

// Tiles that add to the same part of the result come one after another.
template <class T>
Tiling tiling_of(const DenseChain<T>& chain) {
  std::vector<Size> order(chain.view.order());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_partition(order, [&](Size axis) { return !is_contracted(chain, axis); });
  return {chain.view.shape, chain.tile, order};
}

template <class T>
bool is_identity(Matrix<const T> matrix) {
  if (matrix.rows != matrix.cols) return false;
  for (Size at = 0; at < matrix.size(); ++at) {
    if (matrix.data[at] != (at % (matrix.cols + 1) == 0 ? 1 : 0)) return false;
  }
  return true;
}

// One thread's buffers.
template <class T>
class TileRunner {
 public:
  explicit TileRunner(const DenseChain<T>& chain) : chain_(chain) {
    for (const auto& step : chain.steps) {
      is_idle_.push_back(step.tied < 0 && is_identity(step.matrix));
    }
  }

  // Makes every step on the tile. `sides` becomes the shape of the result.
  const T* run(const Tile& tile, std::vector<Size>& sides) {
    sides = sides_of(tile);
    const T* current = nullptr;
    for (Size number = 0; number < length(chain_.steps); ++number) {
      const auto& [axis, whole, tied] = chain_.steps[number];
      if (is_idle_[number] && tile[axis].size() == whole.rows) continue;
      const Size rank = tied < 0 ? whole.cols : 1;
      T* next = room(current != nullptr && current == buffers_[0].data() ? 1 : 0,
                     cells_of(sides) / sides[axis] * rank);
      const Matrix<const T> matrix = rows_for(tile, number);
      if (tied >= 0) {
        tied_product(current != nullptr ? current : contiguous(tile), sides, axis, tied, matrix,
                     next);
      } else if (current != nullptr) {
        multiplier_.times(fold(current, sides, axis), matrix, next);
      } else if (const auto doubles = in_place<double>(tile, axis); doubles && !suits_blas(rank)) {
        multiplier_.times(*doubles, matrix, next);
      } else {
        multiplier_.times(read(tile, axis), matrix, next);
      }
      sides[axis] = rank;
      current = next;
    }
    return current != nullptr ? current : contiguous(tile);
  }

  // The tile's part of `gram_dense`. `out` needs room for one more vector.
  void gram(const Tile& tile, Size axis, bool symmetric, T* out) {
    if (!symmetric && !chain_.steps.empty() && !suits_blas(chain_.steps[0].matrix.cols)) {
      const auto doubles = in_place<double>(tile, axis);
      if (doubles && doubles->before() == 1 && doubles->after >= tuning::kShortestGramRun) {
        multiplier_.cross_narrow(*doubles, after_step(tile, *doubles), out);
        return;
      }
    }
    const Folded<T> input = read(tile, axis);
    const Folded<T> result = chain_.steps.empty() ? input : after_step(tile, input);
    multiplier_.cross(symmetric ? result : input, result, symmetric, out);
  }

 private:
  // The tile, seen from an axis. It is valid until the next is read.
  Folded<T> read(const Tile& tile, Size axis) {
    if (auto direct = in_place<T>(tile, axis)) return std::move(*direct);
    return fold<T>(load(tile), sides_of(tile), axis);
  }

  // The chain's one step, on a tile that has been read from that axis.
  template <class Stored>
  Folded<T> after_step(const Tile& tile, const Folded<Stored>& input) {
    const auto& [axis, matrix, tied] = chain_.steps[0];
    std::vector<Size> sides = sides_of(tile);
    sides[axis] = matrix.cols;
    T* result = room(0, cells_of(sides));
    multiplier_.times(input, rows_for(tile, 0), result);
    return fold<T>(result, sides, axis);
  }

  T* room(Size buffer, Size cells) {
    cells += kernels<T>().lanes;
    if (buffers_[buffer].size() < cells) buffers_[buffer] = Buffer<T>(cells);
    return buffers_[buffer].data();
  }

  const T* load(const Tile& tile) {
    T* copy = room(2, cells_in(tile));
    load_tile(chain_.view, tile, chain_.scale, copy);
    return copy;
  }

  [[nodiscard]] Matrix<const T> rows_for(const Tile& tile, Size step) const {
    const auto& [axis, whole, tied] = chain_.steps[step];
    return {whole.row(tile[axis].begin), tile[axis].size(), whole.cols};
  }

  const T* contiguous(const Tile& tile) {
    Size spacing = 0;
    const DenseView& view = chain_.view;
    if (!is_stored_as<T>() || start_of_run(tile, view.strides, spacing) > 0 ||
        spacing != sizeof(T)) {
      return load(tile);
    }
    const std::byte* corner = view.data;
    for (Size axis = 0; axis < view.order(); ++axis)
      corner += tile[axis].begin * view.strides[axis];
    return reinterpret_cast<const T*>(corner);
  }

  template <class Stored>
  [[nodiscard]] bool is_stored_as() const {
    return chain_.scale == 1 && chain_.view.template holds<Stored>();
  }

  template <class Stored>
  [[nodiscard]] std::optional<Folded<Stored>> in_place(const Tile& tile, Size axis) const {
    constexpr Size kBytes = sizeof(Stored);
    const DenseView& view = chain_.view;
    if (!is_stored_as<Stored>()) return std::nullopt;
    const Size after = cells_in(tile, {axis + 1, view.order()});
    const Size stride = view.strides[axis] / kBytes;
    Size spacing = 0;
    if (after > 1 && (start_of_run(tile, view.strides, spacing) > axis + 1 || spacing != kBytes)) {
      return std::nullopt;
    }
    if (stride < after || (after == 1 && stride != 1) || stride > tuning::kLargestBlasStride) {
      return std::nullopt;
    }
    Folded<Stored> folded{
        reinterpret_cast<const Stored*>(view.data), {}, tile[axis].size(), stride, after};
    for_each_offset(tile, view.strides, axis,
                    [&](Size offset) { folded.slabs.push_back(offset / kBytes); });
    if (after > 1) return folded;
    const auto is_uneven = [&](Size first, Size next) { return next - first != folded.spacing(); };
    if (folded.spacing() < folded.side || folded.spacing() > tuning::kLargestBlasStride ||
        std::ranges::adjacent_find(folded.slabs, is_uneven) != folded.slabs.end()) {
      return std::nullopt;
    }
    return folded;
  }

  const DenseChain<T>& chain_;
  std::vector<bool> is_idle_;  // for each step, whether it leaves the tile as it is
  std::array<Buffer<T>, 3> buffers_;
  TileMultiplier<T> multiplier_;
};

// Writes or adds a contiguous block to its place in a row-major array.
template <class T>
void deposit(const T* block, const Tile& place, const std::vector<Size>& strides, bool adds,
             T* out) {
  Size spacing = 0;
  const Size outer = start_of_run(place, strides, spacing);
  const Size run = cells_in(place, {outer, length(place)});
  for_each_offset(place, strides, outer, [&](Size offset) {
    T* __restrict to = out + offset;
    if (spacing == 1 && !adds) {
      std::copy_n(block, run, to);
    } else {
      for (Size i = 0; i < run; ++i) to[i * spacing] = adds ? to[i * spacing] + block[i] : block[i];
    }
    block += run;
  });
}

// Numbers whose squares are finite stay finite however many of them are summed.
template <class T>
bool is_small(const T* block, Size cells) {
  T largest = 0;
  return std::isfinite(kernels<T>().sum_squares(cells, block, &largest));
}

// Several for each thread, while all their copies of the result are tiny beside the tensor.
template <class T>
Size parts_with_copies(const DenseChain<T>& chain, const Tiling& tiling, Size copy, Team& team) {
  constexpr Size kCellsPerCopied = 128;
  const Size cells = cells_of(chain.view.shape);
  const Size each = std::min(cells / (kCellsPerCopied * copy), tiling.count() / 4) / team.threads();
  return std::min(team.fine_parts(cells, kCopyGrain, std::min(each, tuning::kPortionsPerThread)),
                  tiling.count());
}

// Threads whose first writes go to the same huge page would each clear a copy of it.
template <class T>
void touch_pages(std::span<T> out, Team& team) {
  constexpr Size kPage = 4096 / sizeof(T);
  team.run_blocks(length(out) / kPage, 128, [&](Size, Range pages) {
    for (Size page = pages.begin; page < pages.end; ++page) out[page * kPage] = 0;
  });
}

}  // namespace

template <class T>
std::vector<Size> result_shape(const DenseChain<T>& chain) {
  std::vector<Size> shape = chain.view.shape;
  std::vector<bool> done(shape.size());
  for (const auto& [axis, matrix, tied] : chain.steps) {
    require(axis >= 0 && axis < length(shape) && !done[axis] && matrix.rows == shape[axis] &&
                matrix.cols > 0,
            "a matrix does not match its axis");
    require(tied < 0 || (tied < length(shape) && done[tied] && shape[tied] == matrix.cols),
            "a step is tied to an axis of another rank");
    shape[axis] = tied < 0 ? matrix.cols : 1;
    done[axis] = true;
  }
  return shape;
}

template <class T>
ProductFacts multiply_dense(const DenseChain<T>& chain, bool checks, bool measures,
                            std::span<T> out, Team& team) {
  const std::vector<Size> shape = result_shape(chain);
  require(!chain.steps.empty() && cells_of(shape) == length(out), "the result does not match");
  const std::vector<Size> strides = row_major_strides(shape);
  const Tiling tiling = tiling_of(chain);
  Size group = 1;  // the tiles that add to one part of the result
  for (const auto& step : chain.steps) group *= tiling.portions(step.axis);
  const Size groups = tiling.count() / group;

  // With few groups the result is small, and the threads share the tiles by holding a copy each.
  const Size wanted = std::min(team.parts(cells_of(chain.view.shape), kCopyGrain), tiling.count());
  const bool copied = group > 1 && wanted > 1 && groups < 4 * wanted &&
                      affordable_copies(length(out) * Size{sizeof(T)}, 0) >= wanted;
  const Size parts =
      copied ? parts_with_copies(chain, tiling, length(out), team) : std::min(wanted, groups);
  touch_pages(out, team);
  std::vector<Buffer<T>> copies(parts);
  // A group's sum does not depend on who makes it, so groups go to whichever thread is free.
  const Size portions = copied ? parts : std::min(groups, parts * tuning::kPortionsPerThread);
  std::vector<Meter> meters(portions);
  std::atomic<Size> next_group = 0;
  std::atomic<bool> are_small = checks;
  team.run(parts, [&](Size part) {
    TileRunner<T> runner(chain);
    std::vector<Size> sides;
    const auto process = [&](Range numbers, T* target, Meter& meter) {
      for (Size number = numbers.begin; number < numbers.end; ++number) {
        Tile tile = tiling[number];
        const T* block = runner.run(tile, sides);
        if (measures) meter.add(chain.view, tile, chain.scale);
        if (checks && !is_small(block, cells_of(sides))) are_small = false;
        for (const auto& step : chain.steps) tile[step.axis] = {0, sides[step.axis]};
        deposit(block, tile, strides, copied || number % group != 0, target);
        team.checkpoint();
      }
    };
    if (copied) {
      copies[part] = Buffer<T>(length(out), 0);
      process(Range{0, tiling.count()}.portion(part, parts), copies[part].data(), meters[part]);
      return;
    }
    for (Size portion = next_group++; portion < portions; portion = next_group++) {
      const Range mine = Range{0, groups}.portion(portion, portions);
      process({mine.begin * group, mine.end * group}, out.data(), meters[portion]);
    }
  });
  if (copied) sum_copies(copies, 1, Matrix<T>{out.data(), length(out), 1}, team);
  return {are_small, total_of(meters)};
}

template <class T>
void shorten_dense(const DenseChain<T>& chain, T* data, Team& team) {
  const std::vector<Size> shape = result_shape(chain);
  const std::vector<Size> strides = row_major_strides(shape);
  const Size cells = cells_of(chain.view.shape);
  const Tiling tiling = tiling_of(chain);
  require(chain.steps.size() == 1 && cells_of(shape) < cells &&
              tiling.portions(chain.steps[0].axis) == 1,
          "a product in place needs whole fibres, and one step that shortens them");
  const Size axis = chain.steps[0].axis;
  // Only a slab's own cells or an earlier slab's are overwritten, and only at the same place
  // within a slice. So a result waits until the tiles before its own have been read.
  const Size count = tiling.count();
  std::vector<std::atomic<bool>> is_read(count);
  std::atomic<Size> next = 0;
  std::atomic<bool> has_failed = false;
  team.run(team.parts(cells, kCopyGrain), [&](Size) {
    try {
      TileRunner<T> runner(chain);
      std::vector<Size> sides;
      for (Size number = next++, waited = 0; number < count; number = next++) {
        Tile tile = tiling[number];
        const T* block = runner.run(tile, sides);
        is_read[number] = true;
        const auto ended = std::chrono::steady_clock::now();
        for (; waited < number; ++waited) {
          while (!is_read[waited] && !has_failed) {
            thread_pool::keep_waiting(std::chrono::steady_clock::now() - ended);
          }
        }
        tile[axis] = {0, sides[axis]};
        deposit(block, tile, strides, false, data);
        team.checkpoint();
      }
    } catch (...) {
      has_failed = true;
      throw;
    }
  });
  page_pool::discard(data + cells_of(shape), (cells - cells_of(shape)) * sizeof(T));
}

template <class T>
Magnitudes gram_dense(const DenseChain<T>& chain, Size axis, bool symmetric, bool measures,
                      Matrix<double> out, Team& team) {
  const std::vector<Size> shape = result_shape(chain);
  const Tiling tiling = tiling_of(chain);
  require(axis >= 0 && axis < length(shape) && tiling.portions(axis) == 1 &&
              (chain.steps.empty() || (chain.steps.size() == 1 && chain.steps[0].axis == axis)) &&
              out.cols == shape[axis] && out.rows == (symmetric ? shape : chain.view.shape)[axis],
          "a Gram matrix needs whole fibres, and at most one step along them");
  const Size parts =
      std::min({parts_with_copies(chain, tiling, out.size(), team),
                affordable_copies(out.size() * 16, cells_of(chain.view.shape) / 32)});
  std::vector<Buffer<double>> sums(parts);
  std::vector<Meter> meters(parts);
  team.run(parts, [&](Size part) {
    TileRunner<T> runner(chain);
    sums[part] = Buffer<double>(out.size(), 0);
    const Buffer<T> term(out.size() + kernels<T>().lanes, 0);
    const Range mine = Range{0, tiling.count()}.portion(part, parts);
    for (Size number = mine.begin; number < mine.end; ++number) {
      const Tile tile = tiling[number];
      runner.gram(tile, axis, symmetric, term.data());
      if (measures) meters[part].add(chain.view, tile, chain.scale);
      for (Size row = 0; row < out.rows; ++row) {
        double* __restrict sum = sums[part].data() + row * out.cols;
        const T* __restrict added = term.data() + row * out.cols;
        for (Size col = 0, end = symmetric ? row + 1 : out.cols; col < end; ++col) {
          sum[col] += added[col];
        }
      }
      team.checkpoint();
    }
  });
  sum_copies(sums, out.cols, out, team);
  for (Size row = 0; symmetric && row < out.rows; ++row) {
    for (Size col = 0; col < row; ++col) out.row(col)[row] = out.row(row)[col];
  }
  return total_of(meters);
}

template std::vector<Size> result_shape(const DenseChain<float>&);
template std::vector<Size> result_shape(const DenseChain<double>&);
template ProductFacts multiply_dense(const DenseChain<float>&, bool, bool, std::span<float>, Team&);
template ProductFacts multiply_dense(const DenseChain<double>&, bool, bool, std::span<double>,
                                     Team&);
template void shorten_dense(const DenseChain<float>&, float*, Team&);
template void shorten_dense(const DenseChain<double>&, double*, Team&);
template Magnitudes gram_dense(const DenseChain<float>&, Size, bool, bool, Matrix<double>, Team&);
template Magnitudes gram_dense(const DenseChain<double>&, Size, bool, bool, Matrix<double>, Team&);

}  // namespace tensketch
