#include "formats/collect.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <sstream>

#include "base/errors.hpp"
#include "formats/radix_sort.hpp"

namespace tensketch {

namespace {

// So few at a time that reading the input overlaps with writing the copy.
constexpr Size kReadGrain = 256;
// A table over a mode's indices is used while it has at most this many cells per entry.
constexpr Size kTableCellsPerEntry = 8;

template <class T, class Use>
void read_blocks(const ColumnReader<T>& reader, Size count, Team& team, const Use& use) {
  team.run_blocks(count, kEntryGrain, [&](Size part, Range block) {
    std::array<T, kReadGrain> read;
    for (Size begin = block.begin; begin < block.end; begin += kReadGrain) {
      const Range some{begin, std::min(begin + kReadGrain, block.end)};
      reader(some, read.data());
      use(part, some, read.data());
    }
  });
}

[[noreturn]] void refuse_index(std::int64_t index, Size mode, Size entry, std::int64_t side) {
  if (index < 0) refuse("index ", index, " in mode ", mode, " (entry ", entry, ") is negative");
  refuse("index ", index, " in mode ", mode, " (entry ", entry,
         ") is out of range for a mode of length ", side, "; indices are zero-based");
}

// Stores the indices' low words, and returns a bound on the indices that is under twice the
// largest.
std::uint64_t read_indices(const EntryReaders& entries, Size mode, Buffer<Id>& ids, Team& team) {
  const auto side = static_cast<std::uint64_t>(entries.sides[mode]);
  std::vector<std::uint64_t> bits(team.threads());
  read_blocks(entries.indices[mode], entries.count, team,
              [&](Size part, Range block, const std::int64_t* read) {
                Id* out = ids.data() + block.begin;
                std::uint64_t seen = 0;
                std::uint64_t room = 0;  // its top bit is set by an index past the side
                for (Size i = 0; i < block.size(); ++i) {
                  const auto index = static_cast<std::uint64_t>(read[i]);
                  seen |= index;
                  room |= side - 1 - index;
                  out[i] = static_cast<Id>(index);
                }
                bits[part] |= seen;
                if (((seen | room) >> 63) == 0) return;
                for (Size i = 0; i < block.size(); ++i) {
                  if (static_cast<std::uint64_t>(read[i]) < side) continue;
                  refuse_index(read[i], mode, block.begin + i, entries.sides[mode]);
                }
              });
  std::uint64_t seen = 0;
  for (const auto part : bits) seen |= part;
  return std::min(seen + 1, side);
}

Buffer<std::int64_t> number_by_sorting(const EntryReaders& entries, Size mode, std::uint64_t bound,
                                       Buffer<Id>& ids, Team& team) {
  Buffer<Record> records(entries.count);
  read_blocks(entries.indices[mode], entries.count, team,
              [&](Size, Range block, const std::int64_t* read) {
                for (Size e = block.begin; e < block.end; ++e) {
                  records[e] = {static_cast<std::uint64_t>(read[e - block.begin]),
                                static_cast<std::uint64_t>(e)};
                }
              });
  radix_sort(records, {0, static_cast<Size>(std::bit_width(bound))}, team);
  const auto opens = [&](Size e) { return e == 0 || records[e].key != records[e - 1].key; };
  std::vector<Size> next(team.threads() + 1);
  team.run_blocks(entries.count, kEntryGrain, [&](Size part, Range block) {
    Size found = 0;
    for (Size e = block.begin; e < block.end; ++e) found += opens(e);
    next[part + 1] += found;
  });
  for (Size part = 0; part < team.threads(); ++part) next[part + 1] += next[part];
  Buffer<std::int64_t> slices(next.back());
  team.run_blocks(entries.count, kEntryGrain, [&](Size part, Range block) {
    Size count = next[part];
    for (Size e = block.begin; e < block.end; ++e) {
      if (opens(e)) slices[count++] = static_cast<std::int64_t>(records[e].key);
      ids[static_cast<Size>(records[e].payload)] = static_cast<Id>(count - 1);
    }
    next[part] = count;
  });
  return slices;
}

[[noreturn]] void refuse_value(const EntryReaders& entries, double value, Size entry) {
  std::ostringstream place;
  const char* separator = "";
  for (const auto& reader : entries.indices) {
    std::int64_t index = 0;
    reader({entry, entry + 1}, &index);
    place << separator << index;
    separator = ", ";
  }
  refuse("found ", std::isnan(value) ? "NaN" : "infinity", " at (", place.str(), "), entry ", entry,
         "; values must be finite");
}

template <class V>
Buffer<V> read_values(const EntryReaders& entries, Team& team) {
  Buffer<V> values(entries.count);
  read_blocks(entries.values, entries.count, team, [&](Size, Range block, const double* read) {
    constexpr std::uint64_t kExponent = std::uint64_t{0x7FF} << 52;
    V* out = values.data() + block.begin;
    std::uint64_t carries = 0;  // only the highest exponent carries into the top bit
    for (Size i = 0; i < block.size(); ++i) {
      carries |= (std::bit_cast<std::uint64_t>(read[i]) & kExponent) + (std::uint64_t{1} << 52);
      out[i] = static_cast<V>(read[i]);
    }
    for (Size i = 0; (carries >> 63) != 0 && i < block.size(); ++i) {
      if (!std::isfinite(read[i])) refuse_value(entries, read[i], block.begin + i);
    }
  });
  return values;
}

}  // namespace

Coo collect(const EntryReaders& entries, Team& team) {
  const Size order = length(entries.indices);
  if (order < 1 || order > kMaxOrder) {
    refuse("a sparse tensor has from 1 to ", kMaxOrder, " modes, not ", order);
  }
  if (entries.count > kMaxEntries) {
    refuse("one process holds at most ", kMaxEntries, " entries, not ", entries.count);
  }
  require(length(entries.sides) == order, "there must be one side for each mode");
  Coo coo;
  const auto table_limit = static_cast<std::uint64_t>(
      std::min<Size>(kTableCellsPerEntry * entries.count + 4096, kMaxEntries));
  for (Size mode = 0; mode < order; ++mode) {
    Buffer<Id> ids(entries.count);
    const std::uint64_t bound = read_indices(entries, mode, ids, team);
    coo.slices.push_back(bound <= table_limit ? renumber(ids, static_cast<Size>(bound), team)
                                              : number_by_sorting(entries, mode, bound, ids, team));
    coo.ids.push_back(ids);
  }
  if (entries.is_float32) {
    coo.values = read_values<float>(entries, team);
  } else {
    coo.values = read_values<double>(entries, team);
  }
  return coo;
}

}  // namespace tensketch
