// Picks the kernels that this CPU can run.
#pragma once

#include <string>
#include <type_traits>
#include <vector>

#include "kernels/kernels.hpp"

namespace tensketch {

// The levels that were built and that this CPU has, from the lowest up.
std::vector<std::string> usable_cpu_levels();

// Selects the best usable level that is not above `cap`.
void cap_cpu_level(const std::string& cap);

const KernelSet& active_kernels();

// Of the levels up to the active one, the lowest with a vector that holds so many bytes, if any.
const KernelSet& narrowest_kernels(Size bytes);

template <class T>
const Kernels<T>& in_precision(const KernelSet& set) {
  if constexpr (std::is_same_v<T, float>) {
    return set.float32;
  } else {
    return set.float64;
  }
}

template <class T>
const Kernels<T>& kernels() {
  return in_precision<T>(active_kernels());
}

// For rows of this width. Those that leave most of a vector empty take a lower level's shorter
// vectors, so that a table of them takes a half or a quarter of the cache.
template <class T>
const Kernels<T>& kernels_for(Size width) {
  return in_precision<T>(narrowest_kernels(width * Size{sizeof(T)}));
}

}  // namespace tensketch
