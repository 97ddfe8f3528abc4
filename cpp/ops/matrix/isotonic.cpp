#include "ops/matrix/isotonic.hpp"

#include <algorithm>
#include <vector>

#include "base/views.hpp"

namespace tensketch {

namespace {

// A run of values that share their mean.
struct Pool {
  double mean;
  Size count;
};

// Writes the rising fit of [first, last) to `out`, and returns the squared error of the rising fit
// of every prefix, from the empty one on.
template <class In, class Out>
std::vector<double> pool_rising(In first, const In& last, Out out) {
  std::vector<Pool> pools;
  std::vector<double> errors{0.0};
  for (; first != last; ++first) {
    Pool pool{*first, 1};
    double error = errors.back();
    for (; !pools.empty() && pools.back().mean > pool.mean; pools.pop_back()) {
      const Pool before = pools.back();
      const double gap = before.mean - pool.mean;
      const double fraction =
          static_cast<double>(before.count) / static_cast<double>(before.count + pool.count);
      error += gap * gap * fraction * static_cast<double>(pool.count);
      pool = {pool.mean + gap * fraction, before.count + pool.count};
    }
    pools.push_back(pool);
    errors.push_back(error);
  }
  for (const Pool& pool : pools) out = std::fill_n(out, pool.count, pool.mean);
  return errors;
}

}  // namespace

void fit_rising(std::span<const double> values, std::span<double> out) {
  pool_rising(values.begin(), values.end(), out.begin());
}

void fit_unimodal(std::span<const double> values, std::span<double> out) {
  const std::vector<double> rising = pool_rising(values.begin(), values.end(), out.begin());
  const std::vector<double> falling = pool_rising(values.rbegin(), values.rend(), out.rbegin());
  const Size count = length(values);
  Size split = 0;
  for (Size at = 1; at <= count; ++at) {
    if (rising[at] + falling[count - at] < rising[split] + falling[count - split]) split = at;
  }
  pool_rising(values.begin(), values.begin() + split, out.begin());
  pool_rising(values.rbegin(), values.rend() - split, out.rbegin());
}

}  // namespace tensketch
