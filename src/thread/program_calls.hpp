// How our thread makes way for calls of the program's that would notice it.
#pragma once

#include <cstdint>

namespace poolalloc::thread {

// While one exists there is no thread, as far as the kernel is concerned too. The next one has the
// ids and namespaces of the thread that ends the pause.
class Pause {
 public:
  Pause();
  // For a call that would meet the program's own threads anyway, if it has any.
  enum UnlessThreaded { kUnlessThreaded };
  explicit Pause(UnlessThreaded);
  ~Pause();
  Pause(const Pause&) = delete;
  Pause& operator=(const Pause&) = delete;

  bool stopped_thread() const { return stopped_; }

 private:
  void begin();

  bool counted_ = false;
  bool stopped_ = false;
};

// A pause whose end we may not see. It lasts until come_back(), or for a second, after which the
// thread starts as it did at first.
void step_aside();
void come_back();

// The program is about to signal one thread. If it found ours in /proc, it waits for a handler that
// ours cannot run; but it has to cope with threads that end.
void before_signal(long target, int signal);

// Call after a change. Replaces a thread that has rights which the caller gave up.
enum class Rights : uint8_t { kEffectiveIds, kIds, kCapabilities };
void follow_rights(Rights changed);

}  // namespace poolalloc::thread
