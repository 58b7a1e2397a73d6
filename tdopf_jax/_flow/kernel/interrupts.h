// Ctrl-C. Python only notes the signal, and acts once the call returns, so the call must end.
#pragma once

#include <signal.h>

#include <atomic>

namespace tdopf {

inline std::atomic<unsigned> interrupts{0};

// Tells whether there has been one since it was made.
class InterruptWatch {
 public:
  bool interrupted() const { return interrupts.load(std::memory_order_relaxed) != before_; }

 private:
  const unsigned before_ = interrupts;
};

// Counts each signal, and passes it on to the handler that is there now. Any later handler
// replaces both, and its calls then run to their end.
inline void count_interrupts() {
  static void (*passed_to)(int) = nullptr;
  void (*const counter)(int) = [](int number) { ++interrupts, passed_to(number); };
  struct sigaction action;
  if (sigaction(SIGINT, nullptr, &action) || action.sa_flags & SA_SIGINFO) return;
  const auto present = action.sa_handler;
  if (present == counter || present == SIG_DFL || present == SIG_IGN) return;
  passed_to = present, action.sa_handler = counter;
  sigaction(SIGINT, &action, nullptr);
}

}  // namespace tdopf
