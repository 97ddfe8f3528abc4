// The distinct pairs of ids among some entries.
#pragma once

#include <span>

#include "ops/sparse/entry_products.hpp"

namespace tensketch {

struct Pairs {
  Buffer<Id> of_entries;  // each entry's pair
  Buffer<Id> firsts;      // each pair's first id; they never fall
  Buffer<Id> seconds;
};

// `groups` has the entries by their first id. The second ids are below `bound`.
Pairs number_pairs(const Groups& groups, std::span<const Id> seconds, Size bound, Team& team);

}  // namespace tensketch
