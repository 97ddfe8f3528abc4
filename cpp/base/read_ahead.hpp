// Reading early, so that a loop does not wait for its loads.
#pragma once

#include <cstdint>

#include "base/views.hpp"

namespace tensketch {

// Stops the compiler from putting off the load of `word`, or vectorising it.
template <class Word>
[[gnu::always_inline]] inline Word in_register(Word word) {
  __asm__ volatile("" : "+r"(word));
  return word;
}

// Asks for what follows `count` numbers by a page or so. Call it every few cache lines: a CPU's own
// fetching stops at each page, and is slow to start again on a column that is read in short turns.
template <class T>
[[gnu::always_inline]] inline void fetch_beyond(const T* numbers, Size count) {
  constexpr std::uintptr_t kLine = 64;
  constexpr std::uintptr_t kDistance = 4096;
  const std::uintptr_t start = reinterpret_cast<std::uintptr_t>(numbers) + kDistance;
  for (std::uintptr_t at = 0; at < count * sizeof(T); at += kLine) {
    __builtin_prefetch(reinterpret_cast<const void*>(start + at), 0, 2);  // NOLINT(*-int-to-ptr)
  }
}

// Calls use(e, read(e)) for each e of the range, in order. `read` gives a number or a pointer.
//
// Cloud hosts commonly forbid a load to pass a store whose address is still unknown. In a plain
// loop each index then waits for the one before, which doubles the time of a histogram. So a few
// indices are read into registers before any is used.
template <int Batch, class Read, class Use>
[[gnu::always_inline]] inline void read_ahead(Size begin, Size end, const Read& read,
                                              const Use& use) {
  Size e = begin;
  for (; e + Batch <= end; e += Batch) {
    decltype(read(e)) words[Batch];
#pragma GCC unroll 16
    for (int i = 0; i < Batch; ++i) words[i] = in_register(read(e + i));
#pragma GCC unroll 16
    for (int i = 0; i < Batch; ++i) use(e + i, words[i]);
  }
  for (; e < end; ++e) use(e, read(e));
}

}  // namespace tensketch
