// The threads of one call. This is the only code that knows OpenMP.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

#include "base/views.hpp"

namespace tensketch {

bool has_openmp();

// What OMP_NUM_THREADS and the CPU affinity allow.
int default_threads();
// Whether this is one of a team's threads, other than the one that leads it.
bool is_helper_thread();
// Under OMP_PROC_BIND, loading OpenMP binds the thread to one place. This gives it all of them.
void unbind_thread();

// The time spent so far in loops of several parts. The rest of a run is its serial fraction.
double threaded_seconds();

// Makes it safe to fork after a parallel region. Call once.
void prepare_for_fork();

// Work is cut into parts by the requested thread count, never by the threads that show up, so one
// count always gives the same bits.
class Team {
 public:
  // `stop_requested` is called now and then, on the constructing thread only.
  Team(Size threads, std::function<bool()> stop_requested);

  [[nodiscard]] Size threads() const { return threads_; }

  // How many parts to cut `work` into, so that none is smaller than `grain`.
  [[nodiscard]] Size parts(Size work, Size grain) const;

  // The same, but up to `each` parts for a thread. Cores differ in speed, and so do the parts of
  // skewed data; with several parts each, a quick thread takes over from a slow one.
  [[nodiscard]] Size fine_parts(Size work, Size grain, Size each = 8) const;

  // Calls task(part) for each part. If some throw, rethrows the error of the lowest.
  void run(Size parts, const std::function<void(Size)>& task);

  // Calls task(part, block) for blocks of at most `grain` that cover part `part` of [0, count).
  void run_blocks(Size count, Size grain, const std::function<void(Size, Range)>& task);

  // Calls task(block) for the same blocks. A thread that ends its part helps with the others, so
  // which of several errors is thrown is left to chance.
  void share_blocks(Size count, Size grain, const std::function<void(Range)>& task);

  // Throws Interrupted once a stop was requested. Long loops call it, from any thread.
  void checkpoint();

 private:
  Size threads_;
  std::function<bool()> stop_requested_;
  std::thread::id owner_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point last_poll_ = std::chrono::steady_clock::now();
  std::atomic<bool> stopped_ = false;
};

}  // namespace tensketch
