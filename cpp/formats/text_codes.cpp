#include "formats/text_codes.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <functional>
#include <limits>
#include <string_view>

#include "base/errors.hpp"

namespace tensketch {

namespace {

constexpr Size kAtOnce = 32;  // texts whose slots are fetched together, so that the misses overlap
constexpr Size kFirstSlots = 256;  // the size of a table before it grows
constexpr Size kShortBytes = 11;   // the longest text that a slot holds itself

// A short text and its length, or the hash of a longer one; and the text's number, from 1.
struct Slot {
  std::uint64_t head = 0;
  std::uint32_t tail = 0;
  std::int32_t number = 0;

  [[nodiscard]] Size hash() const {
    std::uint64_t mixed = head * 0x9E3779B97F4A7C15U + tail;
    mixed = (mixed ^ mixed >> 29) * 0xBF58476D1CE4E5B9U;
    return static_cast<Size>(mixed >> 32);
  }
};

// `room` bytes can be read from the start of the text.
Slot slot_of(std::string_view text, Size room) {
  if (length(text) > kShortBytes) return {std::hash<std::string_view>{}(text), ~0U, 0};
  using Words = std::array<std::uint64_t, 2>;
  static constexpr std::array<std::int8_t, 2 * sizeof(Words)> kMasks{
      -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};
  Words words{};
  Words mask{};
  if (room >= Size{sizeof(Words)}) {
    std::memcpy(words.data(), text.data(), sizeof(Words));
  } else {
    std::ranges::copy(text, reinterpret_cast<char*>(words.data()));
  }
  std::memcpy(mask.data(), &kMasks[sizeof(Words) - text.size()], sizeof(Words));
  const auto rest = (words[1] & mask[1]) >> (std::endian::native == std::endian::big ? 40 : 0);
  return {words[0] & mask[0], static_cast<std::uint32_t>(rest | text.size() << 24), 0};
}

// The distinct texts so far.
class TextTable {
 public:
  // Gives codes[t] for each text t of the chunk whose code is 0, and leaves the others.
  void add(const TextChunk& chunk, Range some, std::int32_t* codes) {
    if (2 * (count() + kAtOnce) > slots_.size()) grow();
    std::array<std::string_view, kAtOnce> texts;
    std::array<Slot, kAtOnce> wanted;
    const Size size = length(chunk.bytes);
    for (Size i = 0; i < some.size(); ++i) {
      const auto begin = chunk.starts[some.begin + i];
      const auto end = chunk.starts[some.begin + i + 1];
      if (begin < 0 || end < begin || size < end) refuse("a text is out of range");
      texts[i] = {reinterpret_cast<const char*>(chunk.bytes.data()) + begin,
                  static_cast<std::size_t>(end - begin)};
      wanted[i] = slot_of(texts[i], size - begin);
      __builtin_prefetch(&slots_[wanted[i].hash() & (slots_.size() - 1)]);
    }
    for (Size i = 0; i < some.size(); ++i) {
      if (codes[some.begin + i] == 0) codes[some.begin + i] = number(texts[i], wanted[i]);
    }
  }

  [[nodiscard]] Size count() const { return length(starts_) - 2; }
  [[nodiscard]] std::string_view text(Size number) const {
    return {&bytes_[starts_[number]], starts_[number + 1] - starts_[number]};
  }

 private:
  std::int32_t number(std::string_view given, const Slot& wanted) {
    for (Size at = wanted.hash();; ++at) {
      Slot& slot = slots_[at & (slots_.size() - 1)];
      if (slot.number == 0) {
        require(count() < std::numeric_limits<std::int32_t>::max() / 4,
                "there are too many labels");
        starts_.push_back(bytes_.append(given).size());
        slot = {wanted.head, wanted.tail, static_cast<std::int32_t>(count())};
      }
      if (slot.head == wanted.head && slot.tail == wanted.tail &&
          (length(given) <= kShortBytes || text(slot.number) == given)) {
        return slot.number;
      }
    }
  }

  void grow() {
    const Buffer<Slot> wider(4 * slots_.size(), {});
    for (const Slot& slot : slots_) {
      if (slot.number == 0) continue;
      Size at = slot.hash();
      while (wider[at & (wider.size() - 1)].number != 0) ++at;
      wider[at & (wider.size() - 1)] = slot;
    }
    slots_ = wider;
  }

  Buffer<Slot> slots_{kFirstSlots, Slot{}};
  std::vector<std::size_t> starts_{0, 0};
  std::string bytes_;
};

void code_rows(const TextChunk& chunk, TextTable& table, std::int32_t* out) {
  const Size count = length(chunk.starts) - 1;
  const Buffer<std::int32_t> of_texts(chunk.rows ? count : 0, -1);
  std::int32_t* codes = chunk.rows ? of_texts.data() : out;
  if (!chunk.rows) std::fill_n(out, count, 0);
  const auto rows = chunk.rows.value_or(std::span<const std::int32_t>());
  for (const auto row : rows) {
    if (row < 0 || row >= count) refuse("a row's text is not in its dictionary");
    codes[row] = 0;
  }
  for (Size begin = 0; begin < count; begin += kAtOnce) {
    table.add(chunk, {begin, std::min(begin + kAtOnce, count)}, codes);
  }
  std::ranges::transform(rows, out, [&](std::int32_t row) { return codes[row]; });
}

// A text of one table. Its first bytes, as two numbers, settle most comparisons.
struct Key {
  std::uint64_t head;
  std::uint64_t next;
  std::int32_t table;
  std::int32_t number;
};

std::uint64_t word_at(std::string_view text, std::size_t first) {
  std::uint64_t head = 0;
  for (std::size_t at = first; at < first + sizeof(head); ++at) {
    head = head << 8 | (at < text.size() ? static_cast<std::uint8_t>(text[at]) : 0U);
  }
  return head;
}

}  // namespace

CodedTexts code_texts(const std::vector<TextChunk>& chunks, Team& team) {
  std::vector<Size> firsts{0};
  for (const auto& chunk : chunks) {
    require(!chunk.starts.empty(), "a chunk needs the end of its texts");
    firsts.push_back(firsts.back() + (chunk.rows ? length(*chunk.rows) : length(chunk.starts) - 1));
  }
  const Buffer<std::int32_t> codes(firsts.back());
  const Range all{0, length(chunks)};
  const Size parts = team.parts(all.size(), 2);
  std::vector<TextTable> tables(parts);
  std::vector<std::vector<Key>> sorted(parts);
  const auto text = [&](const Key& key) { return tables[key.table].text(key.number); };
  const auto precedes = [&](const Key& a, const Key& b) {
    if (a.head != b.head) return a.head < b.head;
    return a.next != b.next ? a.next < b.next : text(a) < text(b);
  };
  team.run(parts, [&](Size part) {
    const Range mine = all.portion(part, parts);
    for (Size n = mine.begin; n < mine.end; ++n) {
      code_rows(chunks[n], tables[part], codes.data() + firsts[n]);
      team.checkpoint();
    }
    for (std::int32_t number = 1; number <= tables[part].count(); ++number) {
      const auto own = tables[part].text(number);
      sorted[part].push_back(
          {word_at(own, 0), word_at(own, 8), static_cast<std::int32_t>(part), number});
    }
    if (!std::ranges::is_sorted(sorted[part], precedes)) std::ranges::sort(sorted[part], precedes);
  });
  std::vector<Key> keys;
  std::vector<Buffer<std::int32_t>> places;
  for (const auto& some : sorted) {
    const auto middle = keys.insert(keys.end(), some.begin(), some.end());
    std::ranges::inplace_merge(keys, middle, precedes);
    places.emplace_back(length(some) + 1);
  }
  CodedTexts found{
      .codes = codes, .starts = Buffer<std::int64_t>(length(keys) + 1, 0), .bytes = {}};
  Size count = 0;
  for (Size n = 0; n < length(keys); ++n) {
    if (n == 0 || precedes(keys[n - 1], keys[n])) {
      found.starts[++count] = length(found.bytes.append(text(keys[n])));
    }
    places[keys[n].table][keys[n].number] = static_cast<std::int32_t>(count - 1);
  }
  found.starts.shrink(count + 1);
  team.run(parts, [&](Size part) {
    const Range mine = all.portion(part, parts);
    const std::int32_t* place = places[part].data();
    for (Size row = firsts[mine.begin]; row < firsts[mine.end]; ++row)
      codes[row] = place[codes[row]];
  });
  return found;
}

}  // namespace tensketch
