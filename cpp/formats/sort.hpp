// Stable, parallel sorts of entries. The result never depends on the thread count.
#pragma once

#include <span>

#include "base/buffer.hpp"
#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// Sorts by the given modes, the first being the most significant. The columns are replaced, not
// overwritten, so a copy of `coo` is left as it was.
void sort_entries(Coo& coo, std::span<const Size> modes, Team& team);

// Replaces the columns by their entries at `positions`.
void gather_entries(Coo& coo, const Buffer<Id>& positions, Team& team);

}  // namespace tensketch
