// The errors that the core throws. The bindings turn them into Python's.
#pragma once

#include <exception>
#include <sstream>
#include <stdexcept>

namespace tensketch {

// The user asked for the work to stop.
struct Interrupted : std::exception {};

template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  std::ostringstream message;
  (message << ... << parts);
  throw std::invalid_argument(message.str());
}

inline void require(bool condition, const char* message) {
  if (!condition) refuse(message);
}

}  // namespace tensketch
