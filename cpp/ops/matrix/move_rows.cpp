#include "ops/matrix/move_rows.hpp"

#include <algorithm>
#include <cstring>

#include "base/errors.hpp"
#include "ops/common/padded.hpp"

namespace tensketch {

namespace {

bool are_rows_below(const RowNumbers& numbers, Size bound) {
  const auto exists = [&](std::int32_t row) { return row >= 0 && row < bound; };
  return !numbers || std::ranges::all_of(*numbers, exists);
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
    const Size cols = move.from.cols;
    for (Size i = block.begin; i < block.end; ++i) {
      const T* __restrict from = move.from.row(taken != nullptr ? taken[i] : i);
      T* __restrict to = move.to + (places != nullptr ? places[i] : i) * move.to_stride;
      if (move.adds) {
        for (Size at = 0; at < cols; ++at) to[at] += from[at];
      } else {
        copy_short_row(from, cols, to);
      }
    }
  });
}

template void move_rows(const RowMove<float>&, Team&);
template void move_rows(const RowMove<double>&, Team&);

}  // namespace tensketch
