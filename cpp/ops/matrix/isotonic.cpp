#include "ops/matrix/isotonic.hpp"

#include <algorithm>
#include <limits>
#include <vector>

#include "base/views.hpp"

namespace tensketch {

namespace {

// A run of values that share their mean. Sums spare a division for each comparison.
struct Pool {
  double sum;
  double count;
};

// Writes the rising fit of [first, last) to `out`. With `kErrors`, it returns the squared error of
// the rising fit of every prefix, from the empty one on.
template <bool kErrors, class In, class Out>
std::vector<double> pool_rising(In first, const In& last, Out out) {
  std::vector<Pool> pools;
  std::vector<double> errors{0.0};
  for (double error = 0; first != last; ++first) {
    Pool pool{*first, 1};
    if constexpr (!kErrors) {  // taking in the values ahead spares most of the looks back
      for (; first + 1 != last && first[1] * pool.count < pool.sum; ++first) {
        pool = {pool.sum + first[1], pool.count + 1};
      }
    }
    for (; !pools.empty(); pools.pop_back()) {
      const Pool before = pools.back();
      const double gap = before.sum * pool.count - pool.sum * before.count;
      if (!(gap > 0)) break;
      if constexpr (kErrors) {
        error += gap * gap / (before.count * pool.count * (before.count + pool.count));
      }
      pool = {before.sum + pool.sum, before.count + pool.count};
    }
    pools.push_back(pool);
    if constexpr (kErrors) errors.push_back(error);
  }
  double mean = -std::numeric_limits<double>::infinity();
  for (const Pool& pool : pools) {
    mean = std::max(pool.sum / pool.count, mean);  // or rounding could let it fall
    out = std::fill_n(out, static_cast<Size>(pool.count), mean);
  }
  return errors;
}

}  // namespace

void fit_rising(std::span<const double> values, std::span<double> out) {
  pool_rising<false>(values.begin(), values.end(), out.begin());
}

void fit_unimodal(std::span<const double> values, std::span<double> out) {
  const std::vector<double> rising = pool_rising<true>(values.begin(), values.end(), out.begin());
  const std::vector<double> falling =
      pool_rising<true>(values.rbegin(), values.rend(), out.rbegin());
  const Size count = length(values);
  Size split = 0;
  for (Size at = 1; at <= count; ++at) {
    if (rising[at] + falling[count - at] < rising[split] + falling[count - split]) split = at;
  }
  pool_rising<false>(values.begin(), values.begin() + split, out.begin());
  pool_rising<false>(values.rbegin(), values.rend() - split, out.rbegin());
}

}  // namespace tensketch
