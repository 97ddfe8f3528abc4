#include "ops/dense/sampled_gram.hpp"

#include <algorithm>
#include <vector>

#include "base/blas.hpp"
#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

constexpr Size kFibresAtOnce = 64;  // so many are gathered, and multiplied while in the cache
constexpr Size kMostParts = 4;      // each of which holds a sum of its own

const std::byte* start_of_fibre(const DenseView& view, Size axis, Size number) {
  const std::byte* start = view.data;
  require(number >= 0, "the array has no such fibre");
  for (Size other = view.order() - 1; other >= 0; --other) {
    if (other == axis) continue;
    start += number % view.shape[other] * view.strides[other];
    number /= view.shape[other];
  }
  require(number == 0, "the array has no such fibre");
  return start;
}

}  // namespace

void sampled_gram(const DenseView& view, Size axis, std::span<const std::int64_t> fibres,
                  double scale, Matrix<double> out, Team& team) {
  const Size side = out.rows;
  require(std::ranges::count(view.shape, 0) == 0, "the array is empty");
  const Size parts = std::min(team.parts(length(fibres), 2 * kFibresAtOnce), kMostParts);
  std::vector<Buffer<double>> sums(parts);
  team.run(parts, [&](Size part) {
    sums[part] = Buffer<double>(out.size(), 0);
    const Buffer<double> rows(kFibresAtOnce * side);
    const Range mine = Range{0, length(fibres)}.portion(part, parts);
    for (Size first = mine.begin; first < mine.end; first += kFibresAtOnce) {
      const Size count = std::min(kFibresAtOnce, mine.end - first);
      for (Size row = 0; row < count; ++row) {
        read_numbers(view.type, start_of_fibre(view, axis, fibres[first + row]), view.strides[axis],
                     side, rows.data() + row * side);
      }
      for (Size at = 0; scale != 1 && at < count * side; ++at) rows.data()[at] *= scale;
      syrk<double>(side, count, {rows.data(), side, true}, sums[part].data(), true);
      team.checkpoint();
    }
  });
  sum_copies(sums, side, out, team);
  for (Size row = 0; row < side; ++row) {
    for (Size col = 0; col < row; ++col) out.row(col)[row] = out.row(row)[col];
  }
}

}  // namespace tensketch
