#include "ops/models/cells.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <utility>

#include "ops/common/padded.hpp"

namespace tensketch::models {

namespace {

// Scaled data counts as at most this large.
constexpr double kLargestScaled = 1e140;

using Pair = double __attribute__((vector_size(16)));

template <class V>
V loaded(const double* from) {
  V value;
  std::memcpy(&value, from, sizeof(V));
  return value;
}

template <class V>
struct Squares {
  V distance{}, modelled{}, stored{};

  // The comparisons leave NaN as it is.
  void add(const double* xs, const double* ms, double scale) {
    const V top = V{} + kLargestScaled;
    V x = loaded<V>(xs) * scale;
    x = top < x ? top : x;
    x = -top > x ? -top : x;
    const V m = loaded<V>(ms) * scale;
    distance += (x - m) * (x - m);
    modelled += m * m;
    stored += x * x;
  }
};

Squares<double> sum_run(const double* x, const double* m, Size count, double scale) {
  Squares<Pair> even, odd;
  Size i = 0;
  for (; i + 4 <= count; i += 4) {
    even.add(x + i, m + i, scale);
    odd.add(x + i + 2, m + i + 2, scale);
  }
  const auto total = [](Pair a, Pair b) { return (a + b)[0] + (a + b)[1]; };
  Squares<double> sums;
  if (i > 0) {
    sums = {total(even.distance, odd.distance), total(even.modelled, odd.modelled),
            total(even.stored, odd.stored)};
  }
  for (; i < count; ++i) sums.add(x + i, m + i, scale);
  return sums;
}

}  // namespace

void squares_by_slice(Folded<double> x, const double* m, double scale, Matrix<double> out,
                      Team& team) {
  const Size runs = x.before * x.depth;
  const Size grain = rows_per_block(x.after);
  std::vector<std::vector<Squares<double>>> parts(team.parts(runs, grain));
  team.run_blocks(runs, grain, [&](Size part, Range block) {
    parts[part].resize(x.depth);
    for (Size run = block.begin, slice = run % x.depth; run < block.end; ++run) {
      const auto found = sum_run(x.data + run * x.after, m + run * x.after, x.after, scale);
      Squares<double>& sums = parts[part][slice];
      sums = {sums.distance + found.distance, sums.modelled + found.modelled,
              sums.stored + found.stored};
      slice = slice + 1 == x.depth ? 0 : slice + 1;
    }
  });
  std::fill_n(out.data, out.size(), 0.0);
  for (const auto& part : parts) {
    for (Size slice = 0; slice < length(part); ++slice) {
      out.row(0)[slice] += part[slice].distance;
      out.row(1)[slice] += part[slice].modelled;
      out.row(2)[slice] += part[slice].stored;
    }
  }
}

template <class T>
bool copy_known(std::span<const T> values, T* out, Team& team) {
  using Vector [[gnu::vector_size(16)]] = T;
  constexpr Size kLanes = 16 / sizeof(T);
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  std::atomic<bool> is_finite = true;
  team.share_blocks(length(values), kCopyGrain, [&](Range block) {
    auto infinite = Vector{} != Vector{};
    // The gaps lie at random, so a branch would often be mispredicted.
    const auto merge = [&](Size first, Size count) {
      Vector x{}, m{};
      std::memcpy(&x, values.data() + first, count * sizeof(T));
      std::memcpy(&m, out + first, count * sizeof(T));
      infinite |= (x == kInfinity) | (x == -kInfinity);
      m = x <= kInfinity ? x : m;
      std::memcpy(out + first, &m, count * sizeof(T));
    };
    Size i = block.begin;
    for (; i + kLanes <= block.end; i += kLanes) merge(i, kLanes);
    merge(i, block.end - i);
    for (Size lane = 0; lane < kLanes; ++lane) {
      if (infinite[lane] != 0) is_finite = false;
    }
  });
  return is_finite;
}

template <class T>
std::vector<std::int64_t> highest(std::span<const T> values, Size count) {
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  count = std::min(count, length(values));
  if (count <= 0) return {};
  std::vector<std::pair<T, std::int64_t>> kept;  // negated, so that the least comes first
  const auto keep_best = [&] {
    std::ranges::nth_element(kept, kept.begin() + count - 1);
    kept.resize(count);
    return -kept.back().first;
  };
  for (Size i = 0; i < count; ++i)
    kept.emplace_back(std::isnan(values[i]) ? kInfinity : -values[i], i);
  T least = keep_best();
  for (Size i = count; i < length(values); ++i) {
    if (values[i] > least) [[unlikely]] {
      kept.emplace_back(-values[i], i);
      if (length(kept) > 2 * count + 16) least = keep_best();
    }
  }
  keep_best();
  std::ranges::sort(kept);
  std::vector<std::int64_t> places(count);
  std::ranges::transform(kept, places.begin(), [](auto pair) { return pair.second; });
  return places;
}

template <class T>
bool has_any_below(std::span<const T> values, T bound, Team& team) {
  using Vector [[gnu::vector_size(16)]] = T;
  constexpr Size kLanes = 16 / sizeof(T);
  std::atomic<bool> has_any = false;
  team.share_blocks(length(values), 4 * kCopyGrain, [&](Range block) {
    Vector least[4] = {Vector{} + bound, Vector{} + bound, Vector{} + bound, Vector{} + bound};
    Size i = block.begin;
    while (i + 4 * kLanes <= block.end) {
      for (Vector& own : least) {
        Vector x;
        std::memcpy(&x, values.data() + i, sizeof(x));
        own = own < x ? own : x;
        i += kLanes;
      }
    }
    bool found = false;
    for (; i < block.end; ++i) found |= values[i] < bound;
    for (Size lane = 0; lane < 4 * kLanes; ++lane)
      found |= least[lane / kLanes][lane % kLanes] < bound;
    if (found) has_any = true;
  });
  return has_any;
}

template bool copy_known(std::span<const float>, float*, Team&);
template bool copy_known(std::span<const double>, double*, Team&);
template std::vector<std::int64_t> highest(std::span<const float>, Size);
template std::vector<std::int64_t> highest(std::span<const double>, Size);
template bool has_any_below(std::span<const float>, float, Team&);
template bool has_any_below(std::span<const double>, double, Team&);

}  // namespace tensketch::models
