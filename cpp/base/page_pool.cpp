#include "base/page_pool.hpp"

#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <iterator>
#include <map>
#include <mutex>
#include <new>
#include <utility>

namespace tensketch::page_pool {

namespace {

using Address = std::uintptr_t;
using Extents = std::map<Address, std::size_t>;  // from where each starts to its size

constexpr std::size_t kHugePage = std::size_t{2} << 20;
constexpr std::size_t kAlignment = 256;  // every block starts at a multiple of this
// Smaller blocks are left to the usual allocator. The second limit holds while memory is spared.
constexpr std::size_t kLeastServed = std::size_t{256} << 10;
constexpr std::size_t kLeastServedSparingly = std::size_t{16} << 20;
constexpr std::size_t kMostServed = std::size_t{1} << 56;
// With this many blocks in use, the second limit holds too. Each block may end up as a
// mapping of its own, and the system limits their number.
constexpr std::size_t kMostBlocks = 4096;
// Freed memory beyond this many bytes goes back to the system.
constexpr std::size_t kMostKept = std::size_t{48} << 20;
// When the pool must grow, free pages beyond this many bytes are traded for the new ones.
constexpr std::size_t kKeptWhileGrowing = std::size_t{4} << 20;
// Huge pages are mapped eight times as fast as small ones, unless a host has reclaimed them, when
// they are six times as slow. That would triple a small job's time, so it gets none.
constexpr std::size_t kSmallJob = std::size_t{16} << 20;
// The pool starts with this many bytes in one piece, so that a block that is larger than the
// earlier ones still reuses their pages.
constexpr std::size_t kFirstMapping = std::size_t{6} << 20;

std::atomic<bool> is_sparing;
std::atomic<std::size_t> blocks_in_use;

constexpr std::size_t rounded_up(std::size_t number, std::size_t unit) {
  return (number + unit - 1) / unit * unit;
}

void* pointer_to(Address address) {
  return reinterpret_cast<void*>(address);  // NOLINT(performance-no-int-to-ptr)
}

// Memory is mapped in whole huge pages, and handed out in parts of any size.
class Pool {
 public:
  void* take(std::size_t bytes) {
    auto found = best_fit(bytes);
    if (found == free_.end()) {
      unmap_down_to(std::max(kept_ - std::min(kept_, bytes), is_sparing ? 0 : kKeptWhileGrowing),
                    kHugePage);
      found = grow(rounded_up(bytes, kHugePage));
    }
    // From the top, since the system maps downwards: what is left will adjoin the next pages.
    const Address start = found->first + found->second - bytes;
    used_.emplace(start, bytes);
    ++blocks_in_use;
    kept_ -= bytes;
    found->second -= bytes;
    if (found->second == 0) free_.erase(found);
    return pointer_to(start);
  }

  [[nodiscard]] std::size_t size_of(Address start) const {
    const auto found = used_.find(start);
    return found == used_.end() ? 0 : found->second;
  }

  bool give_back(Address start) {
    auto node = used_.extract(start);  // moving the node allocates nothing, so this cannot fail
    if (node.empty()) return false;
    --blocks_in_use;
    kept_ += node.mapped();
    join(free_.insert(std::move(node)).position);
    shrink_to(is_sparing ? 0 : kMostKept);
    return true;
  }

  // Huge pages go first. Small ones go where blocks in use are scattered over all the huge ones.
  void shrink_to(std::size_t most) noexcept {
    static const auto small_page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
    unmap_down_to(most, kHugePage);
    unmap_down_to(most, small_page);
  }

 private:
  // Unmaps free pages of this size, those of the shortest extents first.
  void unmap_down_to(std::size_t most, std::size_t page) noexcept {
    while (kept_ > most) {
      auto chosen = free_.end();
      for (auto at = free_.begin(); at != free_.end(); ++at) {
        if (whole_pages(*at, page) > 0 && (chosen == free_.end() || at->second < chosen->second)) {
          chosen = at;
        }
      }
      if (chosen == free_.end() || !unmap(chosen, rounded_up(kept_ - most, page), page)) return;
    }
  }

  // `page` is a power of two.
  static std::size_t whole_pages(const Extents::value_type& extent, std::size_t page) {
    const Address first = (extent.first + page - 1) & ~(page - 1);
    const Address end = (extent.first + extent.second) & ~(page - 1);
    return end > first ? end - first : 0;
  }

  Extents::iterator best_fit(std::size_t bytes) {
    auto best = free_.end();
    for (auto at = free_.begin(); at != free_.end(); ++at) {
      if (at->second >= bytes && (best == free_.end() || at->second < best->second)) best = at;
    }
    return best;
  }

  // Merges a free extent with those that touch it.
  Extents::iterator join(Extents::iterator extent) {
    const auto absorbs_next = [&](Extents::iterator at) {
      const auto next = std::next(at);
      if (next == free_.end() || at->first + at->second != next->first) return false;
      at->second += next->second;
      free_.erase(next);
      return true;
    };
    absorbs_next(extent);
    if (extent == free_.begin()) return extent;
    const auto before = std::prev(extent);
    return absorbs_next(before) ? before : extent;
  }

  Extents::iterator grow(std::size_t wanted) {
    const std::size_t bytes =
        mapped_ == 0 && !is_sparing ? std::max(wanted, kFirstMapping) : wanted;
    void* const mapped = mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped == MAP_FAILED) throw std::bad_alloc();
    const auto base = reinterpret_cast<Address>(mapped);
    const Address start = (base + kHugePage) / kHugePage * kHugePage;
    munmap(mapped, start - base);
    if (start < base + kHugePage) munmap(pointer_to(start + bytes), base + kHugePage - start);
    mapped_ += bytes;
    if (mapped_ > kSmallJob || wanted > kSmallJob / 4)
      madvise(pointer_to(start), bytes, MADV_HUGEPAGE);
    const auto extent = free_.emplace(start, bytes).first;
    kept_ += bytes;
    return join(extent);
  }

  // Cuts up to `most` bytes of whole pages out of a free extent.
  bool unmap(Extents::iterator extent, std::size_t most, std::size_t page) noexcept {
    const Address first = rounded_up(extent->first, page);
    const Address end = extent->first + extent->second;
    const std::size_t bytes = std::min(whole_pages(*extent, page), most);
    try {
      if (first + bytes < end) free_.emplace(first + bytes, end - first - bytes);
    } catch (const std::bad_alloc&) {
      return false;
    }
    extent->second = first - extent->first;
    if (extent->second == 0) free_.erase(extent);
    munmap(pointer_to(first), bytes);
    kept_ -= bytes;
    mapped_ -= bytes;
    return true;
  }

  Extents free_;
  Extents used_;
  std::size_t kept_ = 0;  // the bytes in `free_`
  std::size_t mapped_ = 0;
};

std::mutex lock;

// Never destroyed, since arrays may be freed while the process exits.
Pool& pool() {
  static Pool* const only = new Pool;
  return *only;
}

// A fork waits for the lock, so that the child never finds it held.
void before_fork() noexcept {
  lock.lock();
}

void after_fork() noexcept {
  lock.unlock();
}

[[maybe_unused]] const int kForkHandlers = pthread_atfork(before_fork, after_fork, after_fork);

}  // namespace

bool serves(std::size_t bytes) {
  return bytes >=
         (is_sparing || blocks_in_use >= kMostBlocks ? kLeastServedSparingly : kLeastServed);
}

void* take(std::size_t bytes) noexcept {
  if (bytes > kMostServed) return nullptr;
  try {
    const std::scoped_lock held(lock);
    return pool().take(rounded_up(bytes, kAlignment));
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}

std::size_t size_of(const void* block) noexcept {
  const std::scoped_lock held(lock);
  return pool().size_of(reinterpret_cast<Address>(block));
}

bool give_back(void* block) noexcept {
  const auto start = reinterpret_cast<Address>(block);
  if (start % kAlignment != 0) return false;
  const std::scoped_lock held(lock);
  return pool().give_back(start);
}

void discard(void* start, std::size_t bytes) noexcept {
  const Address first = rounded_up(reinterpret_cast<Address>(start), kHugePage);
  const Address end = (reinterpret_cast<Address>(start) + bytes) / kHugePage * kHugePage;
  if (first < end) madvise(pointer_to(first), end - first, MADV_DONTNEED);
}

void set_sparing(bool is_on) {
  is_sparing = is_on;
  const std::scoped_lock held(lock);
  if (is_on) pool().shrink_to(0);
}

}  // namespace tensketch::page_pool

#else

namespace tensketch::page_pool {

bool serves(std::size_t) {
  return false;
}

void* take(std::size_t) noexcept {
  return nullptr;
}

std::size_t size_of(const void*) noexcept {
  return 0;
}

bool give_back(void*) noexcept {
  return false;
}

void discard(void*, std::size_t) noexcept {}

void set_sparing(bool) {}

}  // namespace tensketch::page_pool

#endif
