#include "kernels/dispatch.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>

#include "base/errors.hpp"

#ifdef TENSKETCH_X86_LEVELS
#include <cpuid.h>
#endif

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

#ifdef TENSKETCH_X86_LEVELS
struct Features {
  bool has_avx2 = false;
  bool has_avx512 = false;
};

// A level needs its instructions, and a system that saves its registers. __builtin_cpu_supports
// asks the same, but from a library that Clang does not link on Windows.
Features cpu_features() {
  constexpr std::uint32_t kAvxState = 0x06;     // XMM and YMM
  constexpr std::uint32_t kAvx512State = 0xE6;  // and the masks and all of ZMM
  const auto has = [](std::uint32_t bits, std::uint32_t wanted) {
    return (bits & wanted) == wanted;
  };
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) == 0 || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA) ||
      __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) {
    return {};
  }
  std::uint32_t saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
#ifdef __APPLE__
  saved |= kAvx512State & ~kAvxState;  // macOS starts to save these when they are first used
#endif
  return {has(saved, kAvxState) && has(ebx, bit_AVX2),
          has(saved, kAvx512State) &&
              has(ebx, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ | bit_AVX512BW)};
}
#endif

std::vector<const KernelSet*> usable() {
  std::vector<const KernelSet*> sets{&baseline::kKernels};
#ifdef TENSKETCH_X86_LEVELS
  static const Features features = cpu_features();
  if (!features.has_avx2) return sets;
  sets.push_back(&avx2::kKernels);
#ifndef TENSKETCH_EMULATE_AVX512
  if (!features.has_avx512) return sets;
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

const KernelSet& narrowest_kernels(Size bytes) {
  static const std::vector<const KernelSet*> sets = usable();
  const KernelSet* const highest = active();
  for (const KernelSet* set : sets) {
    if (set == highest || bytes <= set->float32.lanes * Size{sizeof(float)}) return *set;
  }
  return *highest;
}

}  // namespace tensketch
