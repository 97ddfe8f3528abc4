#include "formats/coo.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <numeric>
#include <sstream>

#include "base/errors.hpp"
#include "formats/sort.hpp"

namespace tensketch {

namespace {

enum Step : std::uint8_t { kRepeat = 0, kRise = 1, kFall = 2 };

struct Survey {
  Buffer<std::uint8_t> steps;  // how each entry compares with the one before
  bool sorted;
  bool clean;  // no repeat and no zero
};

Survey survey(const Coo& coo, Team& team) {
  const Buffer<std::uint8_t> steps(coo.nnz());
  std::atomic<bool> sorted = true;
  std::atomic<bool> clean = true;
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
    const auto holds = [&](const auto* column, auto wanted) {
      return std::count(column + block.begin, column + block.end, wanted) > 0;
    };
    if (holds(step, std::uint8_t{kFall})) sorted = false;
    const bool zeros = std::visit([&](const auto& v) { return holds(v.data(), 0); }, coo.values);
    if (zeros || holds(step, std::uint8_t{kRepeat})) clean = false;
  });
  return {steps, sorted, clean};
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

}  // namespace

void canonicalize(Coo& coo, Team& team) {
  Survey found = survey(coo, team);
  if (!found.sorted) {
    std::vector<Size> modes(coo.order());
    std::iota(modes.begin(), modes.end(), 0);
    sort_entries(coo, modes, team);
    found = survey(coo, team);
  }
  if (found.clean) return;
  const auto keep = std::visit(
      [&](const auto& values) { return sum_repeats(coo, values, found.steps, team); }, coo.values);
  coo = keep_entries(coo, keep, team);
  drop_empty_slices(coo, team);
}

Coo keep_entries(const Coo& coo, const Buffer<std::uint8_t>& keep, Team& team) {
  const Size parts = team.parts(coo.nnz(), kEntryGrain);
  const Range all{0, coo.nnz()};
  std::vector<Size> starts(parts + 1);
  team.run(parts, [&](Size part) {
    const Range mine = all.portion(part, parts);
    starts[part + 1] = std::count(keep.data() + mine.begin, keep.data() + mine.end, 1);
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  const Buffer<Id> kept(starts.back());
  team.run(parts, [&](Size part) {
    const std::uint8_t* flags = keep.data();
    Id* out = kept.data() + starts[part];
    const Id* end = kept.data() + starts[part + 1];
    for (Size e = all.portion(part, parts).begin; out < end; ++e) {
      *out = static_cast<Id>(e);
      out += flags[e];
    }
  });
  Coo result = coo;
  gather_entries(result, kept, team);
  return result;
}

Buffer<std::int64_t> renumber(Buffer<Id>& ids, Size bound, Team& team) {
  const Buffer<std::uint8_t> used(bound, 0);
  team.share_blocks(ids.size(), kEntryGrain, [&](Range block) {
    const Id* column = ids.data();
    std::uint8_t* flags = used.data();
    for (Size e = block.begin; e < block.end; ++e) {
      // Reading first keeps the cache line shared between the threads.
      std::uint8_t* flag = flags + column[e];
      if (__atomic_load_n(flag, __ATOMIC_RELAXED) == 0) __atomic_store_n(flag, 1, __ATOMIC_RELAXED);
    }
  });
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
    for (Size e = block.begin; e < block.end; ++e) ids[e] = new_id[ids[e]];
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
