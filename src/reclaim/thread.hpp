// The reclaimer's thread. It exists only so that an idle process gives memory back.
//
// It is a bare thread, of which glibc knows nothing. It is a hosted one only to run the destructors
// of pooled objects, and where the process could give up rights without our seeing it.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace poolalloc::reclaim {

enum class After : uint8_t { kAllocation, kFree };

// In a program that has threads, one more is no surprise.
inline constexpr size_t kThreadedHeapBytes = size_t{8} << 20;
inline constexpr size_t kLoneHeapBytes = size_t{64} << 20;

// Not 0 once the thread has found nothing to do. A slow path that sees it calls wake_thread.
[[gnu::visibility("hidden")]] extern std::atomic<uint32_t> thread_dozing;

// Call once, on the main thread. `in_loader` tells whether the dynamic loader called malloc.
void sponsor_thread(bool (*in_loader)() = nullptr);

// One of the two sizes above. A smaller heap gets no thread, and has no files read for it.
size_t big_heap_bytes();

// Starts the thread if it is time to. For slow paths, with no Lock held. `heap_bytes` is the
// resident memory that the thread could ever return.
void consider_thread(After call, size_t heap_bytes);

// Starts a thread that runs the client too. Not from inside malloc.
void start_thread_for_client();

bool thread_running();
// If so, it runs the client, and glibc repeats changes of id in it.
bool thread_is_hosted();

// Safe anywhere.
void wake_thread();

// Call before each of the program's threads is created.
void note_thread_creation(size_t heap_bytes);

// While one exists there is no thread, as far as the kernel is concerned too. The next one has the
// ids and namespaces of the thread that ends the pause.
class ThreadPause {
 public:
  ThreadPause();
  // For a fork that runs no handlers, whose child may allocate if the program has one thread.
  enum ForRawFork { kForRawFork };
  explicit ThreadPause(ForRawFork);
  ~ThreadPause();
  ThreadPause(const ThreadPause&) = delete;
  ThreadPause& operator=(const ThreadPause&) = delete;

  bool stopped_thread() const { return stopped_; }

 private:
  void begin();

  bool counted_ = false;
  bool stopped_ = false;
};

// Call after a change. Replaces a thread that has rights which the caller gave up.
enum class Rights : uint8_t { kEffectiveIds, kIds, kCapabilities };
void follow_rights(Rights changed);

void reset_thread_after_fork();

}  // namespace poolalloc::reclaim
