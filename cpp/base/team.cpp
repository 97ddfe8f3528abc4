#include "base/team.hpp"

#include <algorithm>
#include <exception>
#include <utility>
#include <vector>

#include "base/errors.hpp"
#include "base/thread_pool.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#ifndef _WIN32
#include <pthread.h>
#endif
#if defined(_OPENMP) && defined(__GNUC__) && !defined(__clang__) && !defined(_WIN32)
#define TENSKETCH_GNU_OPENMP
#endif
#if defined(_OPENMP) && defined(__linux__)
#include <sched.h>
#define TENSKETCH_AFFINITY
#endif

namespace tensketch {

namespace {
constexpr std::chrono::milliseconds kPollInterval{50};
constexpr std::chrono::milliseconds kPatience{20};
std::atomic<std::chrono::nanoseconds::rep> threaded_nanoseconds = 0;

#ifdef _OPENMP
// Under OMP_PROC_BIND, OpenMP binds a thread that leads a team to its first place, for good. All
// the threads and processes that it starts later would inherit that one CPU.
void lead_bound_team(Size threads, const std::function<void()>& work) {
#ifdef TENSKETCH_AFFINITY
  cpu_set_t before;
  const bool restores = sched_getaffinity(0, sizeof before, &before) == 0;
#endif
#pragma omp parallel num_threads(static_cast<int>(threads))
  work();
#ifdef TENSKETCH_AFFINITY
  if (restores) sched_setaffinity(0, sizeof before, &before);
#endif
}
#endif

// OpenMP's barriers wait for every thread. If one has no core, as while OpenBLAS's threads spin
// after an import or a product, each loop stalls for a tick of the clock. So OpenMP runs the loop
// only if the user has asked it to give each thread a place.
void lead_team(Size threads, Size parts, const std::function<void()>& work) {
#ifdef _OPENMP
  if (omp_get_proc_bind() != omp_proc_bind_false) return lead_bound_team(threads, work);
  threads = std::min<Size>(threads, omp_get_thread_limit());
#endif
  thread_pool::lead(std::min(threads, parts), work);
}
}  // namespace

bool has_openmp() {
#ifdef _OPENMP
  return true;
#else
  return false;
#endif
}

int default_threads() {
#ifdef _OPENMP
  return omp_get_max_threads();
#else
  return thread_pool::default_threads();
#endif
}

bool is_helper_thread() {
#ifdef _OPENMP
  if (omp_get_thread_num() > 0) return true;
#endif
  return thread_pool::is_helper_thread();
}

void unbind_thread() {
#ifdef TENSKETCH_AFFINITY
  if (omp_get_proc_bind() == omp_proc_bind_false) return;
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
  for (int place = 0; place < omp_get_num_places(); ++place) {
    std::vector<int> cpus(omp_get_place_num_procs(place));
    omp_get_place_proc_ids(place, cpus.data());
    for (const int cpu : cpus) CPU_SET(cpu, &allowed);
  }
  sched_setaffinity(0, sizeof allowed, &allowed);
#endif
}

double threaded_seconds() {
  return 1e-9 * static_cast<double>(threaded_nanoseconds);
}

void prepare_for_fork() {
#ifdef TENSKETCH_GNU_OPENMP
  // A forked child would wait for ever on the pool's threads, which it does not inherit.
  pthread_atfork([] { omp_pause_resource_all(omp_pause_hard); }, nullptr, nullptr);
#endif
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, thread_pool::forget_workers);
#endif
}

Team::Team(Size threads, std::function<bool()> stop_requested)
    : threads_(std::max<Size>(threads, 1)), stop_requested_(std::move(stop_requested)) {}

Size Team::parts(Size work, Size grain) const {
  return std::clamp<Size>(work / grain, 1, threads_);
}

Size Team::fine_parts(Size work, Size grain, Size each) const {
  const Size coarse = parts(work, grain);
  return coarse == 1 ? 1 : coarse * std::max<Size>(std::min(work / grain / coarse, each), 1);
}

void Team::run(Size parts, const std::function<void(Size)>& task) {
  if (parts == 1 || threads_ == 1) {
    for (Size part = 0; part < parts; ++part) {
      checkpoint();
      task(part);
    }
    return;
  }
  std::vector<std::exception_ptr> errors(parts);
  std::atomic<Size> next = 0;
  std::atomic<Size> unfinished = parts;
  const auto started = std::chrono::steady_clock::now();
  lead_team(threads_, parts, [&] {
    for (Size part = next++; part < parts; part = next++) {
      try {
        checkpoint();
        task(part);
      } catch (...) {
        errors[part] = std::current_exception();
      }
      --unfinished;
    }
    // Only the owner can hear of a stop, so it keeps listening while the others finish.
    const auto ended = std::chrono::steady_clock::now();
    while (std::this_thread::get_id() == owner_ && unfinished > 0 && !stopped_) {
      const auto now = std::chrono::steady_clock::now();
      if (now - started < kPatience) {
        thread_pool::keep_waiting(now - ended);
        continue;
      }
      std::this_thread::sleep_for(std::chrono::microseconds(100));
      try {
        checkpoint();
      } catch (const Interrupted&) {
        break;
      }
    }
  });
  threaded_nanoseconds +=
      std::chrono::nanoseconds(std::chrono::steady_clock::now() - started).count();
  if (stopped_) throw Interrupted();
  for (const auto& error : errors) {
    if (error) std::rethrow_exception(error);
  }
}

void Team::run_blocks(Size count, Size grain, const std::function<void(Size, Range)>& task) {
  const Size part_count = parts(count, grain);
  run(part_count, [&](Size part) {
    const Range mine = Range{0, count}.portion(part, part_count);
    for (Size begin = mine.begin; begin < mine.end; begin += grain) {
      checkpoint();
      task(part, {begin, std::min(begin + grain, mine.end)});
    }
  });
}

void Team::share_blocks(Size count, Size grain, const std::function<void(Range)>& task) {
  struct alignas(64) Progress {
    std::atomic<Size> taken = 0;
  };
  const Size part_count = parts(count, grain);
  std::vector<Progress> progress(part_count);
  run(part_count, [&](Size own) {
    for (Size step = 0; step < part_count; ++step) {
      const Size part = (own + step) % part_count;
      const Range range = Range{0, count}.portion(part, part_count);
      for (auto& taken = progress[part].taken; taken < range.size();) {
        const Size begin = range.begin + taken.fetch_add(grain);
        checkpoint();
        if (begin < range.end) task({begin, std::min(begin + grain, range.end)});
      }
    }
  });
}

void Team::checkpoint() {
  if (!stopped_ && std::this_thread::get_id() == owner_) {
    const auto now = std::chrono::steady_clock::now();
    if (now - last_poll_ >= kPollInterval) {
      last_poll_ = now;
      stopped_ = stop_requested_();
    }
  }
  if (stopped_) throw Interrupted();
}

}  // namespace tensketch
