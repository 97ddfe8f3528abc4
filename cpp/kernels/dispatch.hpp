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

template <class T>
const Kernels<T>& kernels() {
  if constexpr (std::is_same_v<T, float>) {
    return active_kernels().single;
  } else {
    return active_kernels().twice;
  }
}

}  // namespace tensketch
