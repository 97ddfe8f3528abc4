#include "base/crew.hpp"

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

namespace tensketch::crew {

namespace {

// One loop often follows another sooner than a sleeping thread could wake.
constexpr std::chrono::microseconds kLingering{100};

struct Board {
  std::mutex mutex;
  std::condition_variable posted;
  const std::function<void()>* work = nullptr;
  std::atomic<Size> vacancies = 0;  // changed only under the mutex
  std::atomic<Size> busy = 0;
  bool is_closed = false;
};

thread_local bool is_helper = false;

void help(const std::shared_ptr<Board>& board) {
  is_helper = true;
  while (true) {
    const auto until = std::chrono::steady_clock::now() + kLingering;
    while (board->vacancies == 0 && std::chrono::steady_clock::now() < until) {
      std::this_thread::yield();
    }
    std::unique_lock lock(board->mutex);
    board->posted.wait(lock, [&] { return board->vacancies > 0 || board->is_closed; });
    if (board->is_closed) return;
    --board->vacancies;
    ++board->busy;
    lock.unlock();
    (*board->work)();
    --board->busy;
  }
}

// The helpers of one leading thread. They are never joined: Windows ends a thread under a lock
// that they would need in order to end too.
class Crew {
 public:
  Crew() = default;
  Crew(const Crew&) = delete;
  Crew& operator=(const Crew&) = delete;
  ~Crew() {
    const std::scoped_lock lock(board_->mutex);
    board_->is_closed = true;
    board_->posted.notify_all();
  }

  [[nodiscard]] bool is_at_work() const { return board_->work != nullptr; }

  void lead(Size helpers, const std::function<void()>& work) {
    helpers = hire(helpers);
    board_->work = &work;
    offer(helpers);
    for (Size helper = 0; helper < helpers; ++helper) board_->posted.notify_one();
    work();
    offer(0);
    while (board_->busy > 0) std::this_thread::yield();
    board_->work = nullptr;
  }

 private:
  // If the system refuses a thread, those that there are do the work.
  Size hire(Size wanted) {
    try {
      for (; size_ < wanted; ++size_) std::thread(help, board_).detach();
    } catch (const std::system_error&) {
      return size_;
    }
    return wanted;
  }

  void offer(Size vacancies) {
    const std::scoped_lock lock(board_->mutex);
    board_->vacancies = vacancies;
  }

  std::shared_ptr<Board> board_ = std::make_shared<Board>();
  Size size_ = 0;
};

thread_local std::unique_ptr<Crew> own_crew;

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
  return is_helper;
}

void lead(Size threads, const std::function<void()>& work) {
  if (!is_helper && !own_crew) own_crew = std::make_unique<Crew>();
  // A loop within a loop stays on its thread.
  if (is_helper || own_crew->is_at_work()) return work();
  own_crew->lead(threads - 1, work);
}

void forget_helpers() {
  // It is not destroyed, since a helper may have held its mutex at the fork.
  [[maybe_unused]] const Crew* const abandoned = own_crew.release();
}

}  // namespace tensketch::crew
