#include "formats/sort.hpp"

#include <algorithm>
#include <bit>
#include <numeric>
#include <type_traits>
#include <vector>

#include "formats/radix_sort.hpp"

namespace tensketch {

namespace {

// The keys of a block stay in cache while each column is packed into them.
constexpr Size kPackGrain = 4096;

Size bits_of(const Coo& coo, Size mode) {
  return std::bit_width(static_cast<std::uint64_t>(std::max<Size>(coo.extent(mode) - 1, 0)));
}

Size bits_of(const Coo& coo, std::span<const Size> modes) {
  Size total = 0;
  for (const Size mode : modes) total += bits_of(coo, mode);
  return total;
}

// When all of an entry's ids fit in one key, the records carry the whole entry. The keys stand
// between them and the columns, so that no step holds more than the sort's two sets of records.
template <class V>
void sort_packed(Coo& coo, Buffer<V>& values, std::span<const Size> all_modes, Size sorted_bits,
                 Team& team) {
  using Bits = std::conditional_t<sizeof(V) == 4, std::uint32_t, std::uint64_t>;
  const Size nnz = values.size();
  Buffer<std::uint64_t> keys(nnz);
  team.share_blocks(nnz, kPackGrain, [&](Range block) {
    std::uint64_t* out = keys.data();
    std::fill(out + block.begin, out + block.end, 0);
    for (const Size mode : all_modes) {
      const Id* ids = coo.ids[mode].data();
      const Size bits = bits_of(coo, mode);
      for (Size e = block.begin; e < block.end; ++e) out[e] = (out[e] << bits) | ids[e];
    }
  });
  for (auto& ids : coo.ids) ids = {};
  Buffer<Record> records(nnz);
  team.share_blocks(nnz, kEntryGrain, [&](Range block) {
    for (Size e = block.begin; e < block.end; ++e) {
      records[e] = {keys[e], std::bit_cast<Bits>(values[e])};
    }
  });
  keys = {};
  values = {};

  const Size total_bits = bits_of(coo, all_modes);
  radix_sort(records, {total_bits - sorted_bits, total_bits}, team);

  keys = Buffer<std::uint64_t>(nnz);
  values = Buffer<V>(nnz);
  team.share_blocks(nnz, kEntryGrain, [&](Range block) {
    for (Size e = block.begin; e < block.end; ++e) {
      keys[e] = records[e].key;
      values[e] = std::bit_cast<V>(static_cast<Bits>(records[e].payload));
    }
  });
  records = {};
  for (auto& ids : coo.ids) ids = Buffer<Id>(nnz);
  team.share_blocks(nnz, kPackGrain, [&](Range block) {
    const std::uint64_t* in = keys.data();
    Size shift = total_bits;
    for (const Size mode : all_modes) {
      Id* ids = coo.ids[mode].data();
      const Size bits = bits_of(coo, mode);
      const std::uint64_t mask = (std::uint64_t{1} << bits) - 1;
      shift -= bits;
      const Size down = bits == 0 ? 0 : shift;  // a shift by 64 is undefined
      for (Size e = block.begin; e < block.end; ++e) ids[e] = (in[e] >> down) & mask;
    }
  });
}

// Sorts positions by as many modes at a time as fit in a key, from the least significant.
Buffer<Id> sorted_positions(const Coo& coo, std::span<const Size> modes, Team& team) {
  Buffer<Id> positions(coo.nnz());
  team.share_blocks(coo.nnz(), kEntryGrain, [&](Range block) {
    std::iota(positions.data() + block.begin, positions.data() + block.end, block.begin);
  });
  Buffer<Record> records(coo.nnz());
  while (!modes.empty()) {
    Size taken = 1;
    while (taken < length(modes) && bits_of(coo, modes.last(taken + 1)) <= 64) ++taken;
    const auto group = modes.last(taken);
    modes = modes.first(modes.size() - taken);
    team.share_blocks(coo.nnz(), kPackGrain, [&](Range block) {
      for (Size e = block.begin; e < block.end; ++e) records[e] = {0, positions[e]};
      for (const Size mode : group) {
        const Size bits = bits_of(coo, mode);
        for (Size e = block.begin; e < block.end; ++e) {
          records[e].key = (records[e].key << bits) | coo.ids[mode][positions[e]];
        }
      }
    });
    radix_sort(records, {0, bits_of(coo, group)}, team);
    team.share_blocks(coo.nnz(), kEntryGrain, [&](Range block) {
      for (Size e = block.begin; e < block.end; ++e) positions[e] = records[e].payload;
    });
  }
  return positions;
}

// One short mode needs a single pass, and no records.
Buffer<Id> positions_by_one_mode(const Coo& coo, Size mode, Team& team) {
  Buffer<Id> positions(coo.nnz());
  counting_pass(
      coo.nnz(), coo.extent(mode), [ids = coo.ids[mode].data()](Size e) { return ids[e]; },
      [out = positions.data()](Size e, Id at) { out[at] = static_cast<Id>(e); }, team);
  return positions;
}

template <class T>
void gather(Buffer<T>& column, const Buffer<Id>& positions, Team& team) {
  const Buffer<T> result(positions.size());
  team.share_blocks(positions.size(), kEntryGrain, [&](Range block) {
    const T* from = column.data();
    const Id* at = positions.data();
    T* to = result.data();
    for (Size e = block.begin; e < block.end; ++e) to[e] = from[at[e]];
  });
  column = result;
}

}  // namespace

void sort_entries(Coo& coo, std::span<const Size> modes, Team& team) {
  if (modes.empty()) return;
  if (modes.size() == 1 && bits_of(coo, modes) <= kDigitBits) {
    gather_entries(coo, positions_by_one_mode(coo, modes[0], team), team);
    return;
  }
  std::vector<Size> all_modes(modes.begin(), modes.end());
  for (Size mode = 0; mode < coo.order(); ++mode) {
    if (std::ranges::find(modes, mode) == modes.end()) all_modes.push_back(mode);
  }
  if (bits_of(coo, all_modes) > 64) {
    gather_entries(coo, sorted_positions(coo, modes, team), team);
    return;
  }
  std::visit([&](auto& values) { sort_packed(coo, values, all_modes, bits_of(coo, modes), team); },
             coo.values);
}

void gather_entries(Coo& coo, const Buffer<Id>& positions, Team& team) {
  for (auto& ids : coo.ids) gather(ids, positions, team);
  std::visit([&](auto& values) { gather(values, positions, team); }, coo.values);
}

}  // namespace tensketch
