// Releasing the GIL and taking it back, in a way that survives the interpreter's exit.
//
// Before Python 3.14, a daemon thread that asks for the GIL during the exit is ended by unwinding
// its stack, which aborts the process at the first destructor. Such a thread sleeps for good here,
// as it does in later versions.
#pragma once

#include <pybind11/pybind11.h>

#include <atomic>
#include <chrono>
#include <thread>

namespace tensketch::bindings {

inline std::atomic<int> threads_in_core = 0;
inline thread_local PyThreadState* released_state = nullptr;

// Makes a call of Python's C interface that may wait for the GIL. Inlined into a destructor, it
// would lose its clean-up.
template <class Call>
[[gnu::noinline]] void call_or_sleep(const Call& call) {
  struct Guard {
    bool has_returned = false;
    ~Guard() {
      while (!has_returned) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  call();
  guard.has_returned = true;
}

inline void release_gil() {
  released_state = PyEval_SaveThread();
  ++threads_in_core;
}

inline void take_gil() {
  --threads_in_core;
  call_or_sleep([] { PyEval_RestoreThread(released_state); });
}

template <void (*Enter)(), void (*Leave)()>
struct Scope {
  Scope() { Enter(); }
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;
  ~Scope() { Leave(); }
};
using WithoutGil = Scope<release_gil, take_gil>;
using WithGil = Scope<take_gil, release_gil>;  // only within a WithoutGil, on its thread

// For Py_AtExit. The kernels of daemon threads stop at their next checkpoint, and must do so before
// BLAS frees its buffers.
inline void wait_for_kernels() {
  const auto until = std::chrono::steady_clock::now() + std::chrono::seconds(2);
  while (threads_in_core > 0 && std::chrono::steady_clock::now() < until) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

}  // namespace tensketch::bindings
