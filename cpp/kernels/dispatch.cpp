#include "kernels/dispatch.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <string_view>

#include "base/errors.hpp"

namespace tensketch {

namespace baseline {
extern const KernelSet kKernels;
}
namespace avx2 {
extern const KernelSet kKernels;
}
namespace avx512 {
extern const KernelSet kKernels;
}

namespace {

constexpr std::array<std::string_view, 3> kLevelNames{"baseline", "avx2", "avx512"};

std::vector<const KernelSet*> usable() {
  std::vector<const KernelSet*> sets{&baseline::kKernels};
#ifdef TENSKETCH_X86_LEVELS
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
  sets.push_back(&avx2::kKernels);
#ifndef TENSKETCH_EMULATE_AVX512
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512vl") ||
      !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512bw")) {
    return sets;
  }
#endif
  sets.push_back(&avx512::kKernels);
#endif
  return sets;
}

std::atomic<const KernelSet*>& active() {
  static std::atomic<const KernelSet*> set = usable().back();
  return set;
}

}  // namespace

std::vector<std::string> usable_cpu_levels() {
  std::vector<std::string> names;
  for (const KernelSet* set : usable()) names.emplace_back(set->name);
  return names;
}

void cap_cpu_level(const std::string& cap) {
  const Size level = std::ranges::find(kLevelNames, cap) - kLevelNames.begin();
  if (level == length(kLevelNames)) {
    refuse("TENSKETCH_CPU is '", cap, "', but it must be baseline, avx2 or avx512");
  }
  const auto sets = usable();
  active() = sets[std::min(level, length(sets) - 1)];
}

const KernelSet& active_kernels() {
  return *active();
}

}  // namespace tensketch
