#include "formats/coo.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cmath>
#include <cstring>
#include <functional>
#include <numeric>
#include <optional>
#include <sstream>
#include <type_traits>

#include "base/errors.hpp"
#include "base/read_ahead.hpp"
#include "formats/flag_words.hpp"
#include "formats/sort.hpp"

namespace tensketch {

namespace {

enum Step : std::uint8_t { kRepeat = 0, kRise = 1, kFall = 2 };

template <class V>
bool has_zero(const Buffer<V>& values, Range block) {
  using Bits = std::conditional_t<sizeof(V) == 4, std::uint32_t, std::uint64_t>;
  const V* numbers = values.data();
  fetch_beyond(numbers + block.begin, block.size());
  Bits borrows = 0;  // without its sign, only zero borrows from the top bit
  for (Size e = block.begin; e < block.end; ++e) {
    borrows |= (std::bit_cast<Bits>(numbers[e]) << 1 >> 1) - 1;
  }
  return std::countl_zero(borrows) == 0;
}

constexpr Size kCheckedAtOnce = 128;  // entries whose order is checked in one step

// Whether each of a few entries follows the one before it.
bool all_rise(const Coo& coo, Range some) {
  // The first difference that is not 0 decides. Ids are below 2^31.
  std::array<std::int32_t, kCheckedAtOnce> rises{};
  const Size first = std::max<Size>(some.begin, 1);
  const Size count = some.end - first;
  for (const auto& column : coo.ids) {
    const Id* ids = column.data() + first;
    fetch_beyond(ids, count);
    for (Size e = 0; e < count; ++e) {
      rises[e] |= static_cast<std::int32_t>(ids[e] - ids[e - 1]) & (rises[e] == 0 ? -1 : 0);
    }
  }
  std::int32_t faults = 0;
  for (Size e = 0; e < count; ++e) faults |= rises[e] <= 0 ? 1 : 0;
  return faults == 0;
}

// Most input is in order already. That is far quicker to confirm than the steps are to list.
bool is_canonical(const Coo& coo, Team& team) {
  std::atomic<bool> holds = true;
  team.share_blocks(coo.nnz(), kEntryGrain, [&](Range block) {
    for (Size begin = block.begin; begin < block.end && holds; begin += kCheckedAtOnce) {
      const Range some{begin, std::min(begin + kCheckedAtOnce, block.end)};
      const auto has_zeros = [&](const auto& values) { return has_zero(values, some); };
      if (!all_rise(coo, some) || std::visit(has_zeros, coo.values)) holds = false;
    }
  });
  return holds;
}

// How each entry compares with the one before. There are no steps if some entry is out of order.
std::optional<Buffer<std::uint8_t>> steps_if_sorted(const Coo& coo, Team& team) {
  const Buffer<std::uint8_t> steps(coo.nnz());
  std::atomic<bool> sorted = true;
  team.share_blocks(coo.nnz(), kEntryGrain, [&](Range block) {
    if (!sorted) return;
    std::uint8_t* __restrict step = steps.data();
    std::fill(step + block.begin, step + block.end, kRepeat);
    if (block.begin == 0) step[0] = kRise;
    for (Size mode = coo.order() - 1; mode >= 0; --mode) {
      const Id* __restrict ids = coo.ids[mode].data();
      for (Size e = std::max<Size>(block.begin, 1); e < block.end; ++e) {
        const std::uint8_t change = ids[e] > ids[e - 1] ? kRise : kFall;
        step[e] = ids[e] == ids[e - 1] ? step[e] : change;
      }
    }
    if (std::memchr(step + block.begin, kFall, block.size()) != nullptr) sorted = false;
  });
  return sorted ? std::optional(steps) : std::nullopt;
}

[[noreturn]] void refuse_overflow(const Coo& coo, Size entry) {
  std::ostringstream place;
  for (Size mode = 0; mode < coo.order(); ++mode) {
    place << (mode > 0 ? ", " : "") << coo.slices[mode][coo.ids[mode][entry]];
  }
  refuse("the values repeated at (", place.str(), ") sum to infinity");
}

// Leaves each run's sum in its first entry, and flags those whose sum is not zero.
template <class V>
Buffer<std::uint8_t> sum_repeats(const Coo& coo, const Buffer<V>& values,
                                 const Buffer<std::uint8_t>& steps, Team& team) {
  const Size nnz = values.size();
  Buffer<std::uint8_t> keep(nnz);
  team.run_blocks(nnz, kEntryGrain, [&](Size, Range block) {
    for (Size e = block.begin; e < block.end; ++e) {
      keep[e] = 0;
      if (steps[e] == kRepeat) continue;
      double sum = values[e];
      for (Size next = e + 1; next < nnz && steps[next] == kRepeat; ++next) sum += values[next];
      values[e] = static_cast<V>(sum);
      if (!std::isfinite(values[e])) refuse_overflow(coo, e);
      keep[e] = values[e] != 0;
    }
  });
  return keep;
}

// The positions of the next `count` flags that are set, from `first` on.
void list_flagged(const std::uint8_t* flags, Size first, Id* out, Size count) {
  const Id* end = out + count;
  Size e = first;
  for (; end - out > kFlagsInWord; e += kFlagsInWord) {
    FlagWord word = flag_word(flags + e);
    for (Size i = 0; i < kFlagsInWord; ++i, word >>= 8) {
      *out = static_cast<Id>(e + i);
      out += word & 1;
    }
  }
  for (; out < end; ++e) {
    *out = static_cast<Id>(e);
    out += flags[e];
  }
}

Buffer<Id> flagged_positions(const Buffer<std::uint8_t>& keep, Team& team) {
  const Size parts = team.parts(keep.size(), kEntryGrain);
  const Range all{0, keep.size()};
  std::vector<Size> starts(parts + 1);
  team.run(parts, [&](Size part) {
    const Range mine = all.portion(part, parts);
    starts[part + 1] = std::accumulate(keep.data() + mine.begin, keep.data() + mine.end, Id{0});
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  Buffer<Id> kept(starts.back());
  team.run(parts, [&](Size part) {
    list_flagged(keep.data(), all.portion(part, parts).begin, kept.data() + starts[part],
                 starts[part + 1] - starts[part]);
  });
  return kept;
}

}  // namespace

void canonicalize(Coo& coo, Team& team) {
  if (is_canonical(coo, team)) return;
  auto steps = steps_if_sorted(coo, team);
  if (!steps) {
    std::vector<Size> modes(coo.order());
    std::iota(modes.begin(), modes.end(), 0);
    sort_entries(coo, modes, team);
    if (is_canonical(coo, team)) return;
    steps = steps_if_sorted(coo, team);
  }
  require(steps.has_value(), "the entries were not sorted");
  // The flags go before the columns are gathered, and each old column before the next.
  const Buffer<Id> kept = std::visit(
      [&](const auto& values) {
        return flagged_positions(sum_repeats(coo, values, *steps, team), team);
      },
      coo.values);
  steps.reset();
  gather_entries(coo, kept, team);
  drop_empty_slices(coo, team);
}

template <class Mark>
Coo keep_entries(const Coo& coo, std::span<const Mark> marks, Mark least, Team& team) {
  const Size parts = team.parts(coo.nnz(), kEntryGrain);
  const Range all{0, coo.nnz()};
  std::vector<Size> starts(parts + 1);
  team.run(parts, [&](Size part) {
    const Range mine = all.portion(part, parts);
    Id count = 0;
    for (Size e = mine.begin; e < mine.end; ++e) count += marks[e] >= least ? 1 : 0;
    starts[part + 1] = count;
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  Coo kept = coo;
  for (auto& ids : kept.ids) ids = Buffer<Id>(starts.back());
  std::visit([&]<class V>(Buffer<V>& values) { values = Buffer<V>(starts.back()); }, kept.values);
  team.run(parts, [&](Size part) {
    // The positions of a block stay in the cache, and need no memory of their own.
    constexpr Size kBlock = 2048;
    std::array<std::uint8_t, kBlock> flags;
    std::array<Id, kBlock> positions;
    const Range mine = all.portion(part, parts);
    for (Size begin = mine.begin, at = starts[part]; begin < mine.end; begin += kBlock) {
      const Size size = std::min(kBlock, mine.end - begin);
      for (Size e = 0; e < size; ++e) flags[e] = marks[begin + e] >= least ? 1 : 0;
      if (std::memchr(flags.data(), 1, size) == nullptr) continue;
      const Size count = std::accumulate(flags.begin(), flags.begin() + size, Id{0});
      list_flagged(flags.data(), 0, positions.data(), count);
      const auto copy = [&](const auto& from, const auto& to) {
        const auto* __restrict block = from.data() + begin;
        auto* __restrict out = to.data() + at;
        for (Size i = 0; i < count; ++i) out[i] = block[positions[i]];
      };
      for (Size mode = 0; mode < coo.order(); ++mode) copy(coo.ids[mode], kept.ids[mode]);
      std::visit([&]<class V>(const Buffer<V>& to) { copy(std::get<Buffer<V>>(coo.values), to); },
                 kept.values);
      at += count;
    }
  });
  return kept;
}

template Coo keep_entries(const Coo&, std::span<const std::uint8_t>, std::uint8_t, Team&);
template Coo keep_entries(const Coo&, std::span<const std::uint16_t>, std::uint16_t, Team&);

Buffer<std::int64_t> renumber(Buffer<Id>& ids, Size bound, Team& team) {
  // Each part has flags of its own, so that it can set them with no test.
  const Size parts = team.parts(ids.size(), std::max(bound, kEntryGrain));
  std::vector<Buffer<std::uint8_t>> marks(parts);
  team.run(parts, [&](Size part) {
    marks[part] = Buffer<std::uint8_t>(bound, 0);
    const Range mine = Range{0, ids.size()}.portion(part, parts);
    for (Size begin = mine.begin; begin < mine.end; begin += kCheckedAtOnce) {
      fetch_beyond(ids.data() + begin, kCheckedAtOnce);
      read_ahead<8>(
          begin, std::min(begin + kCheckedAtOnce, mine.end),
          [column = ids.data()](Size e) { return column[e]; },
          [flags = marks[part].data()](Size, Id id) { flags[id] = 1; });
    }
  });
  const Buffer<std::uint8_t>& used = marks[0];
  for (Size part = 1; part < parts; ++part) {
    std::ranges::transform(used, marks[part], used.begin(), std::bit_or());
  }
  Buffer<std::int64_t> old_ids(std::count(used.begin(), used.end(), 1));
  if (old_ids.size() == bound) {
    std::iota(old_ids.begin(), old_ids.end(), 0);
    return old_ids;
  }
  const Buffer<Id> new_id(bound);
  for (Size id = 0, next = 0; id < bound; ++id) {
    if (used[id] == 0) continue;
    new_id[id] = static_cast<Id>(next);
    old_ids[next++] = id;
  }
  team.share_blocks(ids.size(), kEntryGrain, [&](Range block) {
    Id* column = ids.data();
    for (Size begin = block.begin; begin < block.end; begin += kCheckedAtOnce) {
      fetch_beyond(column + begin, kCheckedAtOnce);
      read_ahead<8>(
          begin, std::min(begin + kCheckedAtOnce, block.end),
          [&, to = new_id.data()](Size e) { return to[column[e]]; },
          [&](Size e, Id id) { column[e] = id; });
    }
  });
  return old_ids;
}

Coo among_slices(const Coo& coo, const std::vector<std::span<const std::int64_t>>& slices,
                 Team& team) {
  require(length(slices) == coo.order(), "each mode needs its slices");
  Coo wider = coo;
  for (Size mode = 0; mode < coo.order(); ++mode) {
    const auto all = slices[mode];
    require(length(all) <= kMaxEntries, "a mode has too many non-empty slices");
    const Buffer<Id> places(coo.extent(mode));
    for (Size own = 0, place = 0; own < places.size(); ++own) {
      while (place < length(all) && all[place] < coo.slices[mode][own]) ++place;
      require(place < length(all) && all[place] == coo.slices[mode][own], "a slice is missing");
      places[own] = static_cast<Id>(place);
    }
    if (length(all) == coo.extent(mode)) continue;
    wider.slices[mode] = Buffer<std::int64_t>(length(all));
    std::ranges::copy(all, wider.slices[mode].data());
    wider.ids[mode] = Buffer<Id>(coo.nnz());
    team.share_blocks(coo.nnz(), kEntryGrain, [&](Range block) {
      for (Size e = block.begin; e < block.end; ++e) wider.ids[mode][e] = places[coo.ids[mode][e]];
    });
  }
  return wider;
}

void drop_empty_slices(Coo& coo, Team& team) {
  for (Size mode = 0; mode < coo.order(); ++mode) {
    auto slices = renumber(coo.ids[mode], coo.extent(mode), team);
    for (auto& slice : slices) slice = coo.slices[mode][slice];
    coo.slices[mode] = slices;
  }
}

}  // namespace tensketch
