#include "ops/matrix/move_rows.hpp"

#include <algorithm>
#include <cstring>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

bool are_rows_below(const RowNumbers& numbers, Size bound) {
  if (!numbers) return true;
  const auto last = static_cast<std::int32_t>(std::min<Size>(bound - 1, INT32_MAX));
  std::int32_t faults = 0;
  for (const std::int32_t row : *numbers) faults |= row < 0 || row > last ? 1 : 0;
  return faults == 0;
}

// A row is too short to repay a call of memcpy, so it goes in pieces that may overlap.
template <class T>
void copy_short_row(const T* from, Size count, T* to) {
  constexpr Size kPiece = 16 / sizeof(T);
  if (count < kPiece) {
    for (Size at = 0; at < count; ++at) to[at] = from[at];
    return;
  }
  for (Size at = 0; at < count; at += kPiece) {
    const Size start = std::min(at, count - kPiece);
    std::memcpy(to + start, from + start, kPiece * sizeof(T));
  }
}

template <class T>
void add_short_row(const T* __restrict from, Size count, T* __restrict to) {
  constexpr Size kPiece = 16 / sizeof(T);
  Size at = 0;
  for (; at + kPiece <= count; at += kPiece) {
    for (Size i = 0; i < kPiece; ++i) to[at + i] += from[at + i];
  }
  for (Size i = 0; i < kPiece - 1; ++i) {
    if (at + i < count) to[at + i] += from[at + i];
  }
}

// A padded row is whole pieces, and its padding is under one vector of the widest kind.
template <class T>
void clear_padding(T* row, Size stride) {
  constexpr Size kPiece = 16 / sizeof(T);
  for (Size pieces = 1; pieces <= 4; ++pieces) {
    std::memset(row + std::max<Size>(stride - pieces * kPiece, 0), 0, kPiece * sizeof(T));
  }
}

}  // namespace

template <class T>
void move_rows(const RowMove<T>& move, Team& team) {
  const Size count = move.taken ? length(*move.taken) : move.from.rows;
  require(count == (move.places ? length(*move.places) : move.to_rows) &&
              are_rows_below(move.taken, move.from.rows) &&
              are_rows_below(move.places, move.to_rows),
          "the rows do not match their matrices");
  const std::int32_t* taken = move.taken ? move.taken->data() : nullptr;
  const std::int32_t* places = move.places ? move.places->data() : nullptr;
  team.share_blocks(count, rows_per_block(move.from.cols), [=](Range block) {
    // Copies, since the compiler cannot know that the rows that are written leave them alone.
    const auto for_rows = [=, from = move.from, to = move.to, stride = move.to_stride](auto work) {
      for (Size i = block.begin; i < block.end; ++i) {
        work(from.row(taken != nullptr ? taken[i] : i), from.cols,
             to + (places != nullptr ? places[i] : i) * stride);
      }
    };
    if (move.adds) {
      for_rows([](const T* from, Size cols, T* to) { add_short_row(from, cols, to); });
    } else if (move.to_stride > move.from.cols) {
      for_rows([stride = move.to_stride](const T* from, Size cols, T* to) {
        clear_padding(to, stride);
        copy_short_row(from, cols, to);
      });
    } else {
      for_rows([](const T* from, Size cols, T* to) { copy_short_row(from, cols, to); });
    }
  });
}

template void move_rows(const RowMove<float>&, Team&);
template void move_rows(const RowMove<double>&, Team&);

}  // namespace tensketch
