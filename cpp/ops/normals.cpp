#include "ops/normals.hpp"

#include <algorithm>
#include <array>

#include "kernels/dispatch.hpp"

namespace tensketch {

namespace {

constexpr Size kNormalsPerBlock = 16384;

// Collects the pairs of short rows until there are enough for whole vectors.
class PairQueue {
 public:
  explicit PairQueue(Size cols) : cols_(cols) {}

  // Pair number `index` of a stream, which goes to row[col] and the next, where those exist.
  void add(RandomStream random, Size index, double* row, Size col) {
    seeds_[count_] = random.seed;
    streams_[count_] = random.stream;
    indices_[count_] = index;
    rows_[count_] = row;
    places_[count_] = col;
    if (++count_ == kCapacity) flush();
  }

  void flush() {
    active_kernels().normal_pairs({.count = count_,
                                   .seeds = seeds_.data(),
                                   .streams = streams_.data(),
                                   .indices = indices_.data(),
                                   .firsts = firsts_.data(),
                                   .seconds = seconds_.data()});
    for (Size i = 0; i < count_; ++i) {
      if (places_[i] >= 0) rows_[i][places_[i]] = firsts_[i];
      if (places_[i] + 1 < cols_) rows_[i][places_[i] + 1] = seconds_[i];
    }
    count_ = 0;
  }

 private:
  static constexpr Size kCapacity = 128;
  Size cols_;
  Size count_ = 0;
  std::array<std::uint64_t, kCapacity> seeds_{}, streams_{}, indices_{};
  std::array<double, kCapacity> firsts_{}, seconds_{};
  std::array<double*, kCapacity> rows_{};
  std::array<Size, kCapacity> places_{};
};

}  // namespace

void fill_normal_rows(RandomStream random, std::span<const std::int64_t> rows, Size first_col,
                      Matrix<double> out, Team& team) {
  const Size grain = ceil_div(kNormalsPerBlock, std::max<Size>(out.cols, 1));
  team.run_blocks(out.cols > 0 ? out.rows : 0, grain, [&](Size, Range block) {
    PairQueue queue(out.cols);
    for (Size i = block.begin; i < block.end; ++i) {
      // A row's index may need all 63 bits, so it picks a stream of its own.
      const auto key = random(rows[i]);
      for (Size j = -(first_col % 2); j < out.cols; j += 2) {
        queue.add({key[0], key[1]}, (first_col + j) / 2, out.row(i), j);
      }
    }
    queue.flush();
  });
}

}  // namespace tensketch
