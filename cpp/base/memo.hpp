// One result, kept for the next call, which may come from any thread.
#pragma once

#include <any>
#include <mutex>
#include <optional>
#include <utility>

namespace tensketch {

class Memo {
 public:
  // Leaves the memo empty, so that a result which is out of date is freed before the next is made.
  template <class Result>
  std::optional<Result> take() {
    const std::scoped_lock held(lock_);
    const std::any kept = std::exchange(kept_, {});
    const auto* result = std::any_cast<Result>(&kept);
    return result != nullptr ? std::optional(*result) : std::nullopt;
  }

  void keep(std::any result) {
    const std::scoped_lock held(lock_);
    kept_ = std::move(result);
  }

 private:
  std::mutex lock_;
  std::any kept_;
};

}  // namespace tensketch
