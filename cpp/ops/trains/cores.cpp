#include "ops/trains/cores.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"
#include "ops/matrix/columns.hpp"

namespace tensketch {

namespace {

constexpr std::int64_t kPlainShift = 1000;    // two to a power within this is a normal double
constexpr std::int64_t kLongestShift = 4096;  // takes any double out of range
constexpr int kRoomForSum = 64;               // the bits that no sum of slices outgrows

constexpr int kMantissaBits = 52;
constexpr std::int64_t kExponentBias = 1023;

// As std::frexp gives it. Reading the bits is several times as quick.
std::int64_t exponent_of(double number) {
  if (!std::isnormal(number)) return std::isfinite(number) ? std::ilogb(number) + 1 : 0;
  return (std::bit_cast<std::int64_t>(std::abs(number)) >> kMantissaBits) - kExponentBias + 1;
}

double power_of_two(std::int64_t exponent) {
  return std::bit_cast<double>((exponent + kExponentBias) << kMantissaBits);
}

}  // namespace

Exponents joined_exponents(const Exponents& first, std::span<const std::int64_t> second) {
  Exponents joined;
  joined.reserve(first.size() * second.size());
  for (const auto a : first) {
    for (const auto b : second) joined.push_back(std::max(a + b, kExponentOfZero));
  }
  return joined;
}

template <class T>
Exponents column_exponents(Core<const T> core, const Exponents& carried, Team& team) {
  require(length(carried) == core.left, "the exponents do not match the core");
  const Size cells = core.left * core.right;
  std::vector<double> peaks(cells);
  column_peaks<T>({core.data, core.side, cells, cells}, peaks, team);
  Exponents tops(core.right, kExponentOfZero);
  for (Size l = 0; l < core.left; ++l) {
    if (carried[l] < kExponentOfZero / 2) continue;
    for (Size r = 0; r < core.right; ++r) {
      const double peak = peaks[l * core.right + r];
      if (peak == 0) continue;
      tops[r] = std::max(tops[r], carried[l] + exponent_of(peak));
    }
  }
  return tops;
}

template <class T>
void shift_core(Core<const T> core, const Exponents& carried, const Exponents& tops, double* out,
                Team& team) {
  const Size cells = core.left * core.right;
  std::vector<int> shifts(cells);
  std::vector<double> factors(cells);
  bool is_plain = true;
  for (Size l = 0, cell = 0; l < core.left; ++l) {
    for (Size r = 0; r < core.right; ++r, ++cell) {
      const std::int64_t shift = tops[r] == kExponentOfZero ? tops[r] : carried[l] - tops[r];
      shifts[cell] = static_cast<int>(std::clamp(shift, -kLongestShift, kLongestShift));
      if (std::abs(shift) < kPlainShift) {
        factors[cell] = power_of_two(shift);
      } else if (shift > -kLongestShift) {
        is_plain = false;
      }
    }
  }
  team.share_blocks(core.side, rows_per_block(cells), [&](Range block) {
    for (Size i = block.begin; i < block.end; ++i) {
      const T* __restrict from = core.row(i, 0);
      double* __restrict to = out + i * cells;
      if (is_plain) {
        for (Size j = 0; j < cells; ++j) to[j] = from[j] * factors[j];
      } else {
        for (Size j = 0; j < cells; ++j) to[j] = std::ldexp(double{from[j]}, shifts[j]);
      }
    }
  });
}

template <class T>
int sum_slices(Core<const T> core, std::span<double> out, Team& team) {
  const Size cells = length(out);
  const Size parts = std::min(team.parts(core.size(), kCopyGrain), std::max<Size>(core.side, 1));
  const auto sum_over = [&](int exponent) {
    std::vector<Buffer<double>> sums(parts);
    team.run(parts, [&](Size part) {
      sums[part] = Buffer<double>(cells, 0);
      const Range mine = Range{0, core.side}.portion(part, parts);
      const std::vector<Id> one_row(mine.size());
      kernels<T>().scatter_signed_rows({mine.size(), 1, cells, one_row.data(),
                                        std::ldexp(1.0, -exponent), core.row(mine.begin, 0),
                                        sums[part].data()});
    });
    add_to_first(sums, {0, cells});
    std::ranges::copy(sums[0], out.begin());
    return exponent;
  };
  sum_over(0);
  const auto is_finite = [](double sum) { return std::isfinite(sum); };
  return std::ranges::all_of(out, is_finite) ? 0 : sum_over(kRoomForSum);
}

template <class T>
void join_cores(const std::vector<Core<const T>>& terms, Core<T> out, Team& team) {
  team.share_blocks(out.side, rows_per_block(out.left * out.right), [&](Range block) {
    for (Size i = block.begin; i < block.end; ++i) {
      std::fill_n(out.row(i, 0), out.left * out.right, T{0});
      Size left = 0;
      Size right = 0;
      for (const auto& term : terms) {
        for (Size l = 0; l < term.left; ++l) {
          std::copy_n(term.row(i, l), term.right, out.row(i, left + l) + right);
        }
        left += term.left < out.left ? term.left : 0;
        right += term.right < out.right ? term.right : 0;
      }
    }
  });
}

template <class T>
void multiply_cores(Core<const T> first, Core<const T> second, Core<T> out, Team& team) {
  team.share_blocks(out.side * first.left, rows_per_block(second.left * out.right), [&](Range run) {
    for (Size row = run.begin; row < run.end; ++row) {
      const T* weights = first.row(0, row);
      T* __restrict to = out.row(0, row * second.left);
      for (Size l = 0; l < second.left; ++l) {
        const T* __restrict from = second.row(row / first.left, l);
        for (Size a = 0; a < first.right; ++a, to += second.right) {
          for (Size b = 0; b < second.right; ++b) to[b] = weights[a] * from[b];
        }
      }
    }
  });
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types
#define TENSKETCH_CORES(T)                                                                     \
  template Exponents column_exponents(Core<const T>, const Exponents&, Team&);                 \
  template void shift_core(Core<const T>, const Exponents&, const Exponents&, double*, Team&); \
  template int sum_slices(Core<const T>, std::span<double>, Team&);                            \
  template void join_cores(const std::vector<Core<const T>>&, Core<T>, Team&);                 \
  template void multiply_cores(Core<const T>, Core<const T>, Core<T>, Team&)
// NOLINTEND(bugprone-macro-parentheses)
TENSKETCH_CORES(float);
TENSKETCH_CORES(double);

}  // namespace tensketch
