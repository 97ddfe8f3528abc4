#pragma once

#include <string>

#include "base/team.hpp"
#include "formats/coo.hpp"

namespace tensketch {

// A line for each entry: one-based indices, then the shortest digits that read back exactly.
std::string format_entries(const Coo& coo, Range entries, Team& team);

}  // namespace tensketch
