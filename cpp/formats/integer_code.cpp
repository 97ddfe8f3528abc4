// A reader must find the very same contexts and counts on any machine. So they use only the
// arithmetic that IEEE 754 fixes to the bit, in a fixed order, and the build fuses none of it.
// Every constant in this file is part of the format.
#include "formats/integer_code.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <numeric>

#include "base/errors.hpp"

namespace tensketch {

namespace {

using Integers = std::vector<std::int64_t>;
using Tokens = std::vector<std::uint16_t>;  // 0, 1, 2, 3, ... stand for levels 0, -1, 1, -2, ...

// Each magnitude under kPlainLevels is a level of its own, and then there are two to an octave.
constexpr int kPlainLevels = 16;
constexpr int kLevels = kPlainLevels + 2 * 59;
constexpr int kWordBits = 16;  // the spare bits are coded so many at a time
// There are two contexts to an octave of expected size, and the first takes all below 2^-10.
constexpr int kContexts = 146;
constexpr int kFirstContext = 2 * (127 - 10);
constexpr int kContextOfOne = 2 * 127 - kFirstContext;
constexpr double kPriorWeight = 48;  // a context starts as if it had seen so many tokens
constexpr float kMemory = 0.7F;      // the weight of a run's neighbours, relative to the next run's
constexpr float kDoubt = 1.5F;       // neighbours whose sizes sum to less than this say little
constexpr Size kRunCells = 2048;
constexpr Size kFewestRuns = 12;
constexpr Size kMostRuns = 256;
constexpr Size kCellsPerHint = 24;  // a slice's size is stored only if it has so many entries
constexpr int kOverallBias = 1024;  // this makes the hint for the whole array positive

constexpr int spare_bits(int level) {
  return level < kPlainLevels ? 0 : 3 + (level - kPlainLevels) / 2;
}

constexpr std::int64_t least_magnitude(int level) {
  return level < kPlainLevels ? level : std::int64_t{2 + level % 2} << spare_bits(level);
}

int level_of(std::uint64_t magnitude) {
  if (magnitude < kPlainLevels) return static_cast<int>(magnitude);
  const int bits = static_cast<int>(std::bit_width(magnitude)) - 2;
  return kPlainLevels + 2 * (bits - 3) + static_cast<int>(magnitude >> bits) - 2;
}

constexpr int level_in(int token) {
  return (token + 1) / 2;
}

Size cells_of(std::span<const Size> shape) {
  return std::accumulate(shape.begin(), shape.end(), Size{1}, std::multiplies());
}

// About 2^(hint / 4).
float factor_of(std::int64_t hint) {
  constexpr std::array kQuarters{1.0F, 1.1875F, 1.40625F, 1.6875F};
  const auto clipped = static_cast<int>(std::clamp<std::int64_t>(hint, -320, 320));
  return std::ldexp(kQuarters[clipped & 3], clipped >> 2);
}

// The counts of a context's levels under a law close to Laplace's.
std::vector<double> prior_counts(int context, int top) {
  const double mean = std::bit_cast<float>(((context + kFirstContext) << 22) + (1 << 21));
  std::vector<double> counts(top + 1);
  double above = 1;
  for (int level = 0; level <= top; ++level) {
    double tail = 0;
    if (level < top) {
      const double edge = static_cast<double>(least_magnitude(level + 1)) - 0.5;
      tail = 1 / (1 + edge / (32 * std::max(mean, 0.35)));
      for (int squaring = 0; squaring < 5; ++squaring) tail *= tail;
      tail *= std::min(mean / 0.35, 1.0);
    }
    counts[level] = kPriorWeight * (above - tail) + 1e-3;
    above = tail;
  }
  return counts;
}

// Each cell, plus three quarters of each neighbour along every axis.
std::vector<float> with_neighbours(std::vector<float> cells, std::span<const Size> shape) {
  std::vector<float> weighted(cells.size());
  Size after = length(cells);
  for (const Size side : shape) {
    const Size slab = after;
    after /= side;
    std::ranges::transform(cells, weighted.begin(), [](float cell) { return cell * 0.75F; });
    for (Size first = 0; first < length(cells); first += slab) {
      for (Size at = first + after; at < first + slab; ++at) cells[at] += weighted[at - after];
      for (Size at = first; at < first + slab - after; ++at) cells[at] += weighted[at + after];
    }
  }
  return cells;
}

// The size that is expected of each cell in a run, from the hints and from the earlier runs.
class Expectation {
 public:
  Expectation(const std::vector<Size>& shape, const std::vector<Integers>& hints, int overall)
      : inner_(shape.begin() + 1, shape.end()) {
    for (const auto hint : hints[0]) along_.push_back(factor_of(hint + overall));
    for (Size axis = 1; axis < length(shape); ++axis) {
      std::vector<float> factors(shape[axis]);
      std::ranges::transform(hints[axis], factors.begin(), factor_of);
      std::vector<float> wider;
      for (const float outer : across_) {
        for (const float factor : factors) wider.push_back(outer * factor);
      }
      across_ = std::move(wider);
    }
    around_ = with_neighbours(across_, inner_);
    seen_.resize(across_.size());
    for (int token = 0; token < length(sizes_); ++token) {
      sizes_[token] = static_cast<float>(least_magnitude(level_in(token)));
    }
  }

  void find_contexts(Range slices, std::vector<std::uint8_t>& contexts) const {
    const Size width = length(across_);
    std::vector<float> sizes = with_neighbours(seen_, inner_);
    for (Size at = 0; at < width; ++at) {
      sizes[at] = across_[at] * ((sizes[at] + kDoubt) / (around_[at] * foreseen_ + kDoubt));
    }
    contexts.resize(slices.size() * width);
    for (Size slice = 0; slice < slices.size(); ++slice) {
      const float scale = along_[slices.begin + slice];
      const float* __restrict from = sizes.data();
      std::uint8_t* __restrict to = contexts.data() + slice * width;
      for (Size at = 0; at < width; ++at) {
        const int context = (std::bit_cast<std::int32_t>(scale * from[at]) >> 22) - kFirstContext;
        to[at] = static_cast<std::uint8_t>(std::clamp(context, 0, kContexts - 1));
      }
    }
  }

  void learn(Range slices, const std::uint16_t* tokens, float fading) {
    std::vector<float> sums(across_.size());
    float scales = 0;
    for (Size slice = slices.begin; slice < slices.end; ++slice) {
      for (float& sum : sums) sum += sizes_[*tokens++];
      scales += along_[slice];
    }
    for (Size at = 0; at < length(sums); ++at) seen_[at] = seen_[at] * fading + sums[at];
    foreseen_ = foreseen_ * fading + scales;
  }

 private:
  std::vector<Size> inner_;
  std::vector<float> along_;      // the factors of the first axis
  std::vector<float> across_{1};  // the products of the others
  std::vector<float> around_;     // those with their neighbours
  std::vector<float> seen_;       // the fading sums of the earlier slices' sizes
  float foreseen_ = 0;            // and of their factors
  std::array<float, 2 * kLevels - 1> sizes_{};
};

// Takes every token through the coder, in the one order that both sides know.
void code_tokens(Tokens& tokens, const std::vector<Size>& shape, int top, Expectation expectation,
                 const SymbolCoder& coder) {
  const Size cells = length(tokens);
  const Size runs = std::clamp<Size>(std::max(cells / kRunCells, std::min(kFewestRuns, cells / 64)),
                                     1, kMostRuns);
  const Size step = ceil_div(shape[0], runs);
  std::array<std::vector<double>, kContexts> counts;
  std::vector<std::uint8_t> contexts;
  std::vector<std::int32_t> sorted;
  std::vector<double> weights(2 * top + 1);
  std::vector<Size> added(2 * top + 2);
  for (Size first = 0; first < shape[0]; first += step) {
    const Range slices{first, std::min(first + step, shape[0])};
    std::uint16_t* run = tokens.data() + first * (cells / shape[0]);
    expectation.find_contexts(slices, contexts);
    std::array<Size, kContexts + 1> starts{};
    for (const auto context : contexts) ++starts[context + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    sorted.resize(contexts.size());
    auto next = starts;
    for (Size at = 0; at < length(contexts); ++at) sorted[next[contexts[at]]++] = run[at];
    for (int context = 0; context < kContexts; ++context) {
      const std::span own(sorted.data() + starts[context], sorted.data() + starts[context + 1]);
      if (own.empty()) continue;
      auto& levels = counts[context];
      if (levels.empty()) levels = prior_counts(context, top);
      for (int token = 0; token <= 2 * top; ++token) {  // the two signs share a level's count
        weights[token] = levels[level_in(token)] * (token > 0 ? 0.5 : 1);
      }
      coder.weighted(own, weights, context < kContextOfOne);
      std::ranges::fill(added, 0);
      for (const auto token : own) {
        if (token < 0 || token > 2 * top) refuse("its code holds an unknown token");
        ++added[token + 1];
      }
      for (Size level = 0; level <= top; ++level) {
        levels[level] += static_cast<double>(added[2 * level] + added[2 * level + 1]);
      }
    }
    for (Size at = 0; at < length(contexts); ++at) {
      run[at] = static_cast<std::uint16_t>(sorted[starts[contexts[at]]++]);
    }
    expectation.learn(slices, run, step == 1 ? kMemory : kMemory * kMemory);
  }
}

// Takes the bits that the tokens leave out through the coder. word(cell, shift) gives a writer's,
// and keep(cell, shift, word) is told of each.
template <class Word, class Keep>
void code_spare_bits(const Tokens& tokens, const SymbolCoder& coder, const Word& word,
                     const Keep& keep) {
  for (int shift = 0;; shift += kWordBits) {
    std::vector<Size> cells;
    std::vector<std::int32_t> words;
    std::vector<std::int32_t> sizes;
    for (Size cell = 0; cell < length(tokens); ++cell) {
      const int bits = spare_bits(level_in(tokens[cell])) - shift;
      if (bits <= 0) continue;
      cells.push_back(cell);
      sizes.push_back(1 << std::min(bits, kWordBits));
      words.push_back(static_cast<std::int32_t>(word(cell, shift) & (sizes.back() - 1)));
    }
    if (cells.empty()) return;
    coder.uniform(words, sizes);
    for (Size at = 0; at < length(cells); ++at) keep(cells[at], shift, words[at]);
  }
}

int code_number(std::int32_t number, const SymbolCoder& coder) {
  const std::int32_t size = 1 << kWordBits;
  coder.uniform({&number, 1}, {&size, 1});
  return number;
}

bool has_hints(Size side, Size cells) {
  return side > 1 && cells >= kCellsPerHint * side;
}

// For each axis, the typical size of its slices, in quarters of an octave below the largest.
std::vector<Integers> hints_for(std::span<const std::int64_t> integers,
                                const std::vector<Size>& shape) {
  std::vector<std::vector<double>> sums;
  sums.reserve(shape.size());
  for (const Size side : shape) sums.emplace_back(side, 0.1);
  const Size last = length(shape) - 1;
  for (Size row = 0; last > 0 && row < length(integers) / shape[last]; ++row) {
    double sum = 0;
    for (Size at = 0; at < shape[last]; ++at) {  // roots give the outliers less weight
      const float root = std::sqrt(std::abs(static_cast<float>(integers[row * shape[last] + at])));
      sums[last][at] += root;
      sum += root;
    }
    for (Size axis = last - 1, rest = row; axis >= 0; rest /= shape[axis--]) {
      sums[axis][rest % shape[axis]] += sum;
    }
  }
  std::vector<Integers> hints;
  for (const auto& own : sums) {
    Integers& hint = hints.emplace_back(own.size());
    if (!has_hints(length(own), length(integers))) continue;
    const double largest = std::ranges::max(own);
    std::ranges::transform(own, hint.begin(), [&](double sum) {
      return std::max<std::int64_t>(std::llrint(6 * std::log2(sum / largest)), -160);
    });
  }
  return hints;
}

}  // namespace

void write_integers(std::span<const std::int64_t> integers, const std::vector<Size>& shape,
                    const SymbolCoder& coder) {
  require(!shape.empty() && cells_of(shape) == length(integers), "the shape does not match");
  if (integers.empty()) return;
  Tokens tokens(integers.size());
  int top = 0;
  double mean = 0;
  for (Size cell = 0; cell < length(integers); ++cell) {
    const bool is_negative = integers[cell] < 0;
    const auto bits = static_cast<std::uint64_t>(integers[cell]);
    const int level = level_of(is_negative ? -bits : bits);
    tokens[cell] = static_cast<std::uint16_t>(2 * level - int{is_negative});
    top = std::max(top, level);
    mean += std::abs(static_cast<double>(integers[cell]));
  }
  require(top < kLevels, "an integer is too large to be coded");
  if (code_number(top, coder) == 0) return;
  const std::vector<Integers> hints = hints_for(integers, shape);
  for (const Integers& hint : hints) {
    double sum = 0;
    for (const auto each : hint) sum += factor_of(each);
    mean /= sum;
    if (!has_hints(length(hint), length(integers))) continue;
    Integers steps(hint.size());
    std::adjacent_difference(hint.begin(), hint.end(), steps.begin());
    write_integers(steps, {length(steps)}, coder);
  }
  const auto overall = static_cast<int>(std::lrint(4 * std::log2(mean)));
  code_number(overall + kOverallBias, coder);
  code_tokens(tokens, shape, top, {shape, hints, overall}, coder);
  code_spare_bits(
      tokens, coder, [&](Size cell, int shift) { return std::abs(integers[cell]) >> shift; },
      [](Size, int, std::int64_t) {});
}

void read_integers(std::span<std::int64_t> integers, const std::vector<Size>& shape,
                   const SymbolCoder& coder) {
  require(!shape.empty() && cells_of(shape) == length(integers), "the shape does not match");
  const int top = integers.empty() ? 0 : code_number(0, coder);
  require(top < kLevels, "its code holds an integer that is too large");
  if (top == 0) {
    std::ranges::fill(integers, 0);
    return;
  }
  std::vector<Integers> hints;
  for (const Size side : shape) {
    Integers& hint = hints.emplace_back(side);
    if (!has_hints(side, length(integers))) continue;
    read_integers(hint, {side}, coder);
    const auto is_sane = [](std::int64_t step) { return std::abs(step) < (1 << kWordBits); };
    require(std::ranges::all_of(hint, is_sane), "its code holds a size that is too large");
    std::partial_sum(hint.begin(), hint.end(), hint.begin());
  }
  const int overall = code_number(0, coder) - kOverallBias;
  Tokens tokens(integers.size());
  code_tokens(tokens, shape, top, {shape, hints, overall}, coder);
  const auto sign_of = [](int token) { return 1 - 2 * (token % 2); };
  Integers leading(2 * top + 1);
  for (int token = 0; token <= 2 * top; ++token) {
    leading[token] = sign_of(token) * least_magnitude(level_in(token));
  }
  std::ranges::transform(tokens, integers.begin(), [&](int token) { return leading[token]; });
  code_spare_bits(
      tokens, coder, [](Size, int) { return 0; },
      [&](Size cell, int shift, std::int64_t word) {
        integers[cell] += sign_of(tokens[cell]) * (word << shift);
      });
}

}  // namespace tensketch
