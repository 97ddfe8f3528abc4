#include "base/buffer.hpp"

#include <array>
#include <atomic>
#include <new>

#include "base/sparing.hpp"

#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
#include <sys/mman.h>
#define TENSKETCH_MAP_LARGE_BLOCKS
#endif

namespace tensketch {

#ifdef TENSKETCH_MAP_LARGE_BLOCKS
namespace {

constexpr std::size_t kHugePage = std::size_t{2} << 20;

// Each pass over a tensor wants the same few buffers, and new pages must be cleared first. So a few
// freed blocks are kept, by their size in huge pages. There is no lock for a fork to find held.
constexpr std::size_t kMostPagesKept = 8;
constexpr std::size_t kKeptOfEachSize = 3;
constexpr std::size_t kMostKeptBytes = std::size_t{48} << 20;
std::array<std::array<std::atomic<void*>, kKeptOfEachSize>, kMostPagesKept + 1> kept_blocks;
std::atomic<std::size_t> kept_bytes;
std::atomic<bool> is_sparing;

void* take_block(std::size_t pages) {
  for (std::size_t slot = 0; pages <= kMostPagesKept && slot < kKeptOfEachSize; ++slot) {
    if (void* base = kept_blocks[pages][slot].exchange(nullptr)) {
      kept_bytes -= pages * kHugePage;
      return base;
    }
  }
  void* base = mmap(nullptr, (pages + 1) * kHugePage, PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (base == MAP_FAILED) throw std::bad_alloc();
  return base;
}

void return_block(void* base, std::size_t pages) {
  const bool has_room =
      !is_sparing && pages <= kMostPagesKept && kept_bytes + pages * kHugePage <= kMostKeptBytes;
  for (std::size_t slot = 0; has_room && slot < kKeptOfEachSize; ++slot) {
    void* empty = nullptr;
    if (kept_blocks[pages][slot].compare_exchange_strong(empty, base)) {
      kept_bytes += pages * kHugePage;
      return;
    }
  }
  munmap(base, (pages + 1) * kHugePage);
}

}  // namespace
#endif

void set_sparing([[maybe_unused]] bool is_on) {
#ifdef TENSKETCH_MAP_LARGE_BLOCKS
  is_sparing = is_on;
  for (std::size_t pages = 0; is_on && pages <= kMostPagesKept; ++pages) {
    for (auto& slot : kept_blocks[pages]) {
      if (void* base = slot.exchange(nullptr)) {
        kept_bytes -= pages * kHugePage;
        return_block(base, pages);
      }
    }
  }
#endif
}

std::shared_ptr<void> allocate(std::size_t bytes) {
#ifdef TENSKETCH_MAP_LARGE_BLOCKS
  if (bytes >= (is_sparing ? kMostPagesKept * kHugePage : kHugePage / 2)) {
    if (bytes > std::size_t{1} << 56) throw std::bad_alloc();
    const std::size_t pages = (bytes + kHugePage - 1) / kHugePage;
    void* base = take_block(pages);
    void* start = base;
    std::size_t space = (pages + 1) * kHugePage;
    std::align(kHugePage, pages * kHugePage, start, space);
    madvise(start, pages * kHugePage, MADV_HUGEPAGE);
    return {start, [base, pages](void*) { return_block(base, pages); }};
  }
#endif
  constexpr std::align_val_t kCacheLine{64};
  return {::operator new(bytes, kCacheLine),
          [](void* block) { ::operator delete(block, std::align_val_t{kCacheLine}); }};
}

}  // namespace tensketch
