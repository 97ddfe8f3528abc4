// Loops that store to an address which they have only just read.
//
// Cloud hosts commonly forbid a load to pass a store whose address is still unknown. In a plain
// loop each index then waits for the one before, which doubles the time of a histogram. So a few
// indices are read into registers before any is used.
#pragma once

#include "base/views.hpp"

namespace tensketch {

// Stops the compiler from putting off the load of `word`, or vectorising it.
template <class Word>
[[gnu::always_inline]] inline Word in_register(Word word) {
  __asm__ volatile("" : "+r"(word));
  return word;
}

// Calls use(e, read(e)) for each e of the range, in order. `read` gives a number or a pointer.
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
