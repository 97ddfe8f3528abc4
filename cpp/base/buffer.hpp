// Owned, aligned, uninitialised storage.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <span>

#include "base/views.hpp"

namespace tensketch {

// Aligned for any vector. Large blocks come from `page_pool`.
std::shared_ptr<void> allocate(std::size_t bytes);

// Copies share one block, so that a tensor and its CSF trees can hold the same column.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Size size)
      : block_(allocate(static_cast<std::size_t>(size) * sizeof(T))), size_(size) {}
  Buffer(Size size, T value) : Buffer(size) { std::fill_n(data(), size, value); }

  [[nodiscard]] T* data() const { return static_cast<T*>(block_.get()); }
  [[nodiscard]] Size size() const { return size_; }
  [[nodiscard]] T* begin() const { return data(); }
  [[nodiscard]] T* end() const { return data() + size_; }
  T& operator[](Size index) const { return data()[index]; }

  void shrink(Size size) { size_ = std::min(size_, size); }

 private:
  std::shared_ptr<void> block_;
  Size size_ = 0;
};

}  // namespace tensketch
