// Large blocks of memory, straight from the system, which are reused at any size once freed.
//
// A new page must be mapped and cleared, and a virtual machine may have to get it from its host
// first. That can take longer than a fit's passes over it, so a call should touch few.
#pragma once

#include <cstddef>

namespace tensketch::page_pool {

// Whether blocks of this size come from the pool. None do on systems other than Linux.
bool serves(std::size_t bytes);

// A block of a size that is served, aligned for any vector. Null if there is no memory.
void* take(std::size_t bytes) noexcept;

// The size of a block that is in use, or 0 if it is not the pool's.
std::size_t size_of(const void* block) noexcept;

// False if the block is not the pool's.
bool give_back(void* block) noexcept;

// Hands the system the pages of a part of a block that will not be used again. They read as zeros.
void discard(void* start, std::size_t bytes) noexcept;

// While this is on, only very large blocks are served, and none is kept for reuse. That would cost
// each of many processes as much as its shard of the data.
void set_sparing(bool is_on);

}  // namespace tensketch::page_pool
