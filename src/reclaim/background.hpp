// The reclaimer's use of the thread, which exists only so that an idle process gives memory back.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "thread/thread.hpp"

namespace poolalloc::reclaim {

using thread::After;

// In a program that has threads, one more is no surprise.
inline constexpr size_t kThreadedHeapBytes = size_t{8} << 20;
inline constexpr size_t kLoneHeapBytes = size_t{64} << 20;

// Not 0 once the thread has found nothing to do. A slow path that sees it calls wake_thread.
[[gnu::visibility("hidden")]] extern std::atomic<uint32_t> thread_dozing;

// One of the two sizes above. A smaller heap gets no thread, and has no files read for it.
size_t big_heap_bytes();

// Starts the thread if it is time to. For slow paths, with no Lock held. `heap_bytes` is the
// resident memory that the thread could ever return.
void consider_thread(After call, size_t heap_bytes);

// Starts a thread that ages the object pools too, however small the heap is, or wakes it. Call it
// after a pool has taken something in, with no Lock held. Cheap if the thread is awake.
void request_thread_for_pools();

// Safe anywhere.
void wake_thread();

}  // namespace poolalloc::reclaim
