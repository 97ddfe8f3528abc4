// Threads of our own, whose loops never wait for a thread that has not started. They need no
// OpenMP: on macOS and Windows, other wheels carry that runtime, and a process that loads two
// aborts.
#pragma once

#include <chrono>
#include <functional>

#include "base/views.hpp"

namespace tensketch::thread_pool {

// What OMP_NUM_THREADS and the CPU affinity allow.
int default_threads();

bool is_helper_thread();

// Calls work() here, and on those of `threads` - 1 workers that wake before that call has ended.
// It must not throw.
void lead(Size threads, const std::function<void()>& work);

// One turn of a wait for threads that are at work, which has lasted so long.
void keep_waiting(std::chrono::steady_clock::duration waited);

// For a forked child, which inherits none of the workers.
void forget_workers();

}  // namespace tensketch::thread_pool
