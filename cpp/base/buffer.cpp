#include "base/buffer.hpp"

#include <new>

#include "base/page_pool.hpp"

namespace tensketch {

std::shared_ptr<void> allocate(std::size_t bytes) {
  if (page_pool::serves(bytes)) {
    void* block = page_pool::take(bytes);
    if (block == nullptr) throw std::bad_alloc();
    return {block, page_pool::give_back};
  }
  constexpr std::align_val_t kCacheLine{64};
  return {::operator new(bytes, kCacheLine),
          [](void* block) { ::operator delete(block, std::align_val_t{kCacheLine}); }};
}

}  // namespace tensketch
