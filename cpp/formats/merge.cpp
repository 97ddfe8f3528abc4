#include "formats/merge.hpp"

#include <algorithm>
#include <bit>
#include <iterator>
#include <utility>

#include "base/errors.hpp"

namespace tensketch {

namespace {

__extension__ using WideKey = unsigned __int128;
using NewIds = std::vector<std::vector<Buffer<Id>>>;

// The keys of a block stay in cache while each column is packed into them.
constexpr Size kKeyGrain = 1024;

Size bits_of(Size extent) {
  return std::bit_width(static_cast<std::uint64_t>(extent));
}

Buffer<std::int64_t> copy_of(std::span<const std::int64_t> indices) {
  const Buffer<std::int64_t> copy(length(indices));
  std::ranges::copy(indices, copy.data());
  return copy;
}

template <class Key, class V>
struct Keyed {
  Key key;
  V value;
};

// Entries dealt at random leave no branch to predict, so each step waits for the one before.
// Working from both ends gives the processor two such chains. Equal keys keep their order.
template <class Entry>
void merge_pair(const Entry* from, Size first_count, Size count, Entry* out) {
  Size a = 0;
  Size b = first_count;
  Size a_end = first_count;
  Size b_end = count;
  Entry* out_end = out + count;
  for (Size steps = 0; (steps = std::min(a_end - a, b_end - b) / 2) > 0;) {
    for (; steps > 0; --steps) {
      const Size takes_b = from[b].key < from[a].key;
      *out++ = from[a + ((b - a) & -takes_b)];
      b += takes_b;
      a += 1 - takes_b;
      const Size takes_a = from[b_end - 1].key < from[a_end - 1].key;
      *--out_end = from[b_end - 1 + ((a_end - b_end) & -takes_a)];
      a_end -= takes_a;
      b_end -= 1 - takes_a;
    }
  }
  std::merge(from + a, from + a_end, from + b, from + b_end, out,
             [](const Entry& left, const Entry& right) { return left.key < right.key; });
}

template <class Entry, class V>
void pack(const SortedEntries<V>& entries, const std::vector<Buffer<Id>>& new_ids, const Coo& sum,
          Entry* out) {
  for (Size begin = 0; begin < length(entries.values); begin += kKeyGrain) {
    const Size end = std::min(begin + kKeyGrain, length(entries.values));
    const V* values = entries.values.data();
    for (Size e = begin; e < end; ++e) out[e] = {0, values[e]};
    for (Size mode = 0; mode < sum.order(); ++mode) {
      const Id* ids = entries.ids[mode].data();
      const Id* renumbered = new_ids[mode].data();
      const Size bits = bits_of(sum.extent(mode));
      for (Size e = begin; e < end; ++e) out[e].key = (out[e].key << bits) | renumbered[ids[e]];
    }
  }
}

template <class V, class Entry>
void unpack(const Entry* entries, Range place, const Coo& sum) {
  V* values = std::get<Buffer<V>>(sum.values).data() + place.begin;
  for (Size begin = 0; begin < place.size(); begin += kKeyGrain) {
    const Size end = std::min(begin + kKeyGrain, place.size());
    for (Size e = begin; e < end; ++e) values[e] = entries[e].value;
    for (Size mode = sum.order() - 1, shift = 0; mode >= 0; --mode) {
      Id* ids = sum.ids[mode].data() + place.begin;
      const Size bits = bits_of(sum.extent(mode));
      const Id mask = (Id{1} << bits) - 1;
      for (Size e = begin; e < end; ++e) ids[e] = static_cast<Id>(entries[e].key >> shift) & mask;
      shift += bits;
    }
  }
}

template <class Key, class V>
void merge_run(const std::vector<SortedEntries<V>>& run, const NewIds& new_ids, Range place,
               const Coo& sum) {
  Buffer<Keyed<Key, V>> entries(place.size());
  Buffer<Keyed<Key, V>> merged(place.size());
  std::vector<Size> starts{0};
  for (Size tensor = 0; tensor < length(run); ++tensor) {
    if (run[tensor].values.empty()) continue;
    pack(run[tensor], new_ids[tensor], sum, entries.data() + starts.back());
    starts.push_back(starts.back() + length(run[tensor].values));
  }
  const Size lists = length(starts) - 1;
  for (Size width = 1; width < lists; width *= 2) {
    for (Size list = 0; list < lists; list += 2 * width) {
      const Size begin = starts[list];
      merge_pair(entries.data() + begin, starts[std::min(list + width, lists)] - begin,
                 starts[std::min(list + 2 * width, lists)] - begin, merged.data() + begin);
    }
    std::swap(entries, merged);
  }
  unpack<V>(entries.data(), place, sum);
}

template <class V>
void copy_run(const std::vector<SortedEntries<V>>& run, const NewIds& new_ids, Size at,
              const Coo& sum) {
  for (Size tensor = 0; tensor < length(run); ++tensor) {
    for (Size mode = 0; mode < sum.order(); ++mode) {
      const Id* renumbered = new_ids[tensor][mode].data();
      std::ranges::transform(run[tensor].ids[mode], sum.ids[mode].data() + at,
                             [=](Id id) { return renumbered[id]; });
    }
    std::ranges::copy(run[tensor].values, std::get<Buffer<V>>(sum.values).data() + at);
    at += length(run[tensor].values);
  }
}

template <class V>
bool fits_slices(const SortedEntries<V>& entries, const std::vector<Buffer<Id>>& new_ids) {
  if (entries.ids.size() != new_ids.size()) return false;
  Id faults = 0;
  for (Size mode = 0; mode < length(new_ids); ++mode) {
    if (entries.ids[mode].size() != entries.values.size()) return false;
    const auto extent = static_cast<Id>(new_ids[mode].size());
    for (const Id id : entries.ids[mode]) faults |= id >= extent ? 1 : 0;
  }
  return faults == 0;
}

}  // namespace

Merger::Merger(const std::vector<SliceIndices>& tensors, Size count, bool is_float32)
    : new_ids_(tensors.size()) {
  require(!tensors.empty() && !tensors[0].empty() && count >= 0, "there is nothing to merge");
  if (count > kMaxEntries)
    refuse("one process holds at most ", kMaxEntries, " entries, not ", count);
  for (Size mode = 0; mode < length(tensors[0]); ++mode) {
    std::vector<std::int64_t> all;
    for (const auto& slices : tensors) {
      require(slices.size() == tensors[0].size() && std::ranges::is_sorted(slices[mode]),
              "each mode needs its slices, in order");
      std::vector<std::int64_t> wider;
      wider.reserve(all.size() + slices[mode].size());
      std::ranges::set_union(all, slices[mode], std::back_inserter(wider));
      all = std::move(wider);
    }
    require(length(all) <= kMaxEntries, "a mode has too many non-empty slices");
    for (Size tensor = 0; tensor < length(tensors); ++tensor) {
      const auto own = tensors[tensor][mode];
      const Buffer<Id>& ids = new_ids_[tensor].emplace_back(length(own));
      for (Size id = 0, place = 0; id < ids.size(); ++id) {
        while (all[place] < own[id]) ++place;
        ids[id] = static_cast<Id>(place);
      }
    }
    sum_.slices.push_back(copy_of(all));
    sum_.ids.emplace_back(count);
  }
  sum_.values = is_float32 ? Values(Buffer<float>(count)) : Values(Buffer<double>(count));
}

template <class V>
void Merger::add(const std::vector<std::vector<SortedEntries<V>>>& runs, Team& team) {
  std::vector<Size> starts{added_};
  for (const auto& run : runs) {
    require(run.size() == new_ids_.size(), "a run needs entries of each tensor");
    starts.push_back(starts.back());
    for (const auto& entries : run) starts.back() += length(entries.values);
  }
  require(starts.back() <= sum_.nnz() && std::holds_alternative<Buffer<V>>(sum_.values),
          "the entries are not those that were announced");
  Size bits = 0;
  for (const Size extent : sum_.extents()) bits += bits_of(extent);
  team.run(length(runs), [&](Size number) {
    const auto& run = runs[number];
    const Range place{starts[number], starts[number + 1]};
    Size lists = 0;
    for (Size tensor = 0; tensor < length(run); ++tensor) {
      require(fits_slices(run[tensor], new_ids_[tensor]), "the entries do not match their slices");
      lists += run[tensor].values.empty() ? 0 : 1;
    }
    if (lists <= 1 || bits > 128) {  // entries too wide for a key are sorted at the end
      copy_run(run, new_ids_, place.begin, sum_);
    } else if (bits > 64) {
      merge_run<WideKey>(run, new_ids_, place, sum_);
    } else {
      merge_run<std::uint64_t>(run, new_ids_, place, sum_);
    }
  });
  added_ = starts.back();
}

template void Merger::add(const std::vector<std::vector<SortedEntries<float>>>&, Team&);
template void Merger::add(const std::vector<std::vector<SortedEntries<double>>>&, Team&);

Coo Merger::finish(Team& team) {
  require(added_ == sum_.nnz() && sum_.order() > 0, "some entries are still to come");
  Coo sum = std::exchange(sum_, {});
  new_ids_.clear();
  canonicalize(sum, team);
  drop_empty_slices(sum, team);
  return sum;
}

void find_positions(const Coo& coo, Matrix<const std::int64_t> coordinates,
                    std::span<std::int64_t> positions) {
  require(coordinates.cols == coo.order() && coordinates.rows == length(positions),
          "a coordinate has an index for each mode");
  for (Size row = 0; row < coordinates.rows; ++row) {
    const std::int64_t* wanted = coordinates.row(row);
    const auto comes_before = [&](Size entry) {
      for (Size mode = 0; mode < coo.order(); ++mode) {
        const std::int64_t index = coo.slices[mode][coo.ids[mode][entry]];
        if (index != wanted[mode]) return index < wanted[mode];
      }
      return false;
    };
    Size low = 0;
    for (Size high = coo.nnz(); low < high;) {
      const Size middle = low + (high - low) / 2;
      if (comes_before(middle)) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    positions[row] = low;
  }
}

Coo with_slices(const Coo& coo, const SliceIndices& slices) {
  require(length(slices) == coo.order(), "each mode needs its slices");
  Coo renamed = coo;
  for (Size mode = 0; mode < coo.order(); ++mode) {
    require(length(slices[mode]) == coo.extent(mode) && std::ranges::is_sorted(slices[mode]),
            "each slice needs an index, in order");
    renamed.slices[mode] = copy_of(slices[mode]);
  }
  return renamed;
}

}  // namespace tensketch
