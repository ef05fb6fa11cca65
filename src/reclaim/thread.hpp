// The reclaimer's thread. It exists only so that an idle process gives memory back.
//
// It must never be what keeps a process alive. So it has a sponsor, at first the main thread, and
// ends when the sponsor does. The next thread that wants it becomes the new sponsor.
#pragma once

#include <pthread.h>

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace poolalloc::reclaim {

enum class After : uint8_t { kAllocation, kFree };

// In a program that has threads, one more is no surprise.
inline constexpr size_t kThreadedHeapBytes = size_t{8} << 20;
inline constexpr size_t kLoneHeapBytes = size_t{64} << 20;

// One of those two. A smaller heap gets no thread, and has no files read for it.
size_t big_heap_bytes();

// Starts the thread if it is time to. For slow paths, with no Lock held. `heap_bytes` is the
// resident memory that the thread could ever return.
void consider_thread(After call, size_t heap_bytes);

// For the library that replaces pthread_create: once, and then before each of the program's calls.
void watch_thread_creation();
void note_thread_creation(size_t heap_bytes);

// Not 0 once the thread has found nothing to do. A slow path that sees it calls wake_thread.
[[gnu::visibility("hidden")]] extern std::atomic<uint32_t> thread_dozing;

// Call once, on the main thread.
void sponsor_thread();

using ThreadCreator = int (*)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);

// For the library that replaces pthread_create: our thread is not one of the program's.
void set_thread_creator(ThreadCreator create);

bool thread_running();

// Starts the thread unless it runs, is switched off or has just failed to start. It calls into
// glibc, so the caller holds no Lock and, if there may be other threads, is not inside free: glibc
// frees under its thread-stack lock.
void start_thread();

// Safe anywhere.
void wake_thread();

// While one exists there is no thread, as far as the kernel is concerned too.
class ThreadPause {
 public:
  ThreadPause();
  ~ThreadPause();
  ThreadPause(const ThreadPause&) = delete;
  ThreadPause& operator=(const ThreadPause&) = delete;

  bool stopped_thread() const { return stopped_; }

 private:
  bool counted_ = false;
  bool stopped_ = false;
};

void reset_thread_after_fork();

}  // namespace poolalloc::reclaim
