#include "base/thread_pool.hpp"

#include <algorithm>
#include <atomic>
#include <charconv>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <string_view>
#include <system_error>
#include <thread>

#ifdef __linux__
#include <sched.h>
#endif

namespace tensketch::thread_pool {

namespace {

// How long a waiting thread spins before it sleeps. The next loop often comes sooner than it could
// wake. The second holds under OMP_WAIT_POLICY=passive, and for more threads than the default.
constexpr std::chrono::microseconds kSpinTime{500};
constexpr std::chrono::microseconds kShortSpinTime{20};

bool waits_passively() {
  const char* given = std::getenv("OMP_WAIT_POLICY");
  return given != nullptr && (*given == 'p' || *given == 'P');
}

struct Queue {
  std::mutex mutex;
  std::condition_variable posted;
  const std::function<void()>* work = nullptr;
  std::atomic<Size> open_slots = 0;  // changed only under the mutex
  std::atomic<Size> busy = 0;
  std::atomic<int> leaders_cpu = -1;  // or -1 if there are too few CPUs to leave it
  bool is_closed = false;
};

thread_local bool is_worker = false;

#ifdef __linux__
int current_cpu() {
  return sched_getcpu();
}

// While another thread spins on the only other CPU, the system leaves a worker on its leader's,
// and the two would take turns. The worker moves off it, and is then free to go anywhere again.
void leave_cpu(int cpu) {
  cpu_set_t allowed;
  if (cpu < 0 || current_cpu() != cpu || sched_getaffinity(0, sizeof allowed, &allowed) != 0)
    return;
  cpu_set_t others = allowed;
  CPU_CLR(cpu, &others);
  if (sched_setaffinity(0, sizeof others, &others) == 0) {
    sched_setaffinity(0, sizeof allowed, &allowed);
  }
}
#else
int current_cpu() {
  return -1;
}

void leave_cpu(int) {}
#endif

void run_worker(const std::shared_ptr<Queue>& queue, std::chrono::microseconds spin_time) {
  is_worker = true;
  while (true) {
    const auto until = std::chrono::steady_clock::now() + spin_time;
    while (queue->open_slots == 0 && std::chrono::steady_clock::now() < until) continue;
    std::unique_lock lock(queue->mutex);
    queue->posted.wait(lock, [&] { return queue->open_slots > 0 || queue->is_closed; });
    if (queue->is_closed) return;
    --queue->open_slots;
    ++queue->busy;
    lock.unlock();
    leave_cpu(queue->leaders_cpu);
    (*queue->work)();
    --queue->busy;
  }
}

// The workers of one leading thread. They are never joined: Windows ends a thread under a lock
// that they would need in order to end too.
class ThreadPool {
 public:
  ThreadPool() = default;
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;
  ~ThreadPool() {
    const std::scoped_lock lock(queue_->mutex);
    queue_->is_closed = true;
    queue_->posted.notify_all();
  }

  [[nodiscard]] bool is_running() const { return queue_->work != nullptr; }

  void lead(Size workers, const std::function<void()>& work) {
    queue_->leaders_cpu = workers < default_threads() ? current_cpu() : -1;
    workers = start_workers(workers);
    queue_->work = &work;
    post(workers);
    for (Size worker = 0; worker < workers; ++worker) queue_->posted.notify_one();
    work();
    post(0);
    const auto ended = std::chrono::steady_clock::now();
    while (queue_->busy > 0) keep_waiting(std::chrono::steady_clock::now() - ended);
    queue_->work = nullptr;
  }

 private:
  // If the system refuses a thread, those that there are do the work.
  Size start_workers(Size wanted) {
    try {
      for (; size_ < wanted; ++size_) {
        const bool is_short = size_ + 1 >= default_threads() || waits_passively();
        std::thread(run_worker, queue_, is_short ? kShortSpinTime : kSpinTime).detach();
      }
    } catch (const std::system_error&) {
      return size_;
    }
    return wanted;
  }

  void post(Size open_slots) {
    const std::scoped_lock lock(queue_->mutex);
    queue_->open_slots = open_slots;
  }

  std::shared_ptr<Queue> queue_ = std::make_shared<Queue>();
  Size size_ = 0;
};

thread_local std::unique_ptr<ThreadPool> own_pool;

int count_threads() {
  if (const char* given = std::getenv("OMP_NUM_THREADS")) {
    const std::string_view text = given;
    int count = 0;
    std::from_chars(text.data(), text.data() + text.size(), count);
    if (count > 0) return count;
  }
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(static_cast<int>(std::thread::hardware_concurrency()), 1);
}

}  // namespace

int default_threads() {
  static const int count = count_threads();
  return count;
}

bool is_helper_thread() {
  return is_worker;
}

void lead(Size threads, const std::function<void()>& work) {
  if (!is_worker && !own_pool) own_pool = std::make_unique<ThreadPool>();
  // A loop within a loop stays on its thread.
  if (is_worker || own_pool->is_running()) return work();
  own_pool->lead(threads - 1, work);
}

void keep_waiting(std::chrono::steady_clock::duration waited) {
  static const auto spin_time = waits_passively() ? kShortSpinTime : kSpinTime;
  if (waited < spin_time) return;
#ifdef __linux__
  // The others may be waiting for a CPU, and the system moves them to this one only if it is idle.
  std::this_thread::sleep_for(std::chrono::microseconds(1));
#else
  std::this_thread::yield();  // the shortest sleep may take milliseconds
#endif
}

void forget_workers() {
  // It is not destroyed, since a worker may have held its mutex at the fork.
  [[maybe_unused]] const ThreadPool* const abandoned = own_pool.release();
}

}  // namespace tensketch::thread_pool
