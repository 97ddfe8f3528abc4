#include "base/buffer.hpp"

#include <new>

#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
#include <sys/mman.h>
#define TENSKETCH_MAP_LARGE_BLOCKS
#endif

namespace tensketch {

std::shared_ptr<void> allocate(std::size_t bytes) {
#ifdef TENSKETCH_MAP_LARGE_BLOCKS
  constexpr std::size_t kHugePage = std::size_t{2} << 20;
  if (bytes >= kHugePage) {
    const std::size_t mapped = bytes + kHugePage;
    void* base = mmap(nullptr, mapped, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (base == MAP_FAILED) throw std::bad_alloc();
    void* start = base;
    std::size_t space = mapped;
    std::align(kHugePage, bytes, start, space);
    madvise(start, bytes, MADV_HUGEPAGE);
    return {start, [base, mapped](void*) { munmap(base, mapped); }};
  }
#endif
  constexpr std::align_val_t kCacheLine{64};
  return {::operator new(bytes, kCacheLine),
          [](void* block) { ::operator delete(block, std::align_val_t{kCacheLine}); }};
}

}  // namespace tensketch
