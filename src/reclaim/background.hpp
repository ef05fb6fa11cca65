// The reclaimer's use of the thread, which does its work while the program is idle or busy
// elsewhere.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "thread/thread.hpp"

namespace poolalloc::reclaim {

using thread::After;

// Not 0 once the thread has found nothing to do. A slow path that sees it calls wake_thread.
[[gnu::visibility("hidden")]] extern std::atomic<uint32_t> thread_dozing;

// Whether the heap has ever been big enough to get the thread, and to have files read for it.
bool heap_is_big();

// Starts the thread if it is time to. For slow paths, with no Lock held.
void consider_thread(After call);

// Starts a thread that ages the object pools too, however small the heap is, or wakes it. Call it
// after a pool has taken something in, with no Lock held. Cheap if the thread is awake.
void request_thread_for_pools();

// Ends its doze, or with `for_work` also its wait for the next epoch. Safe anywhere.
void wake_thread(bool for_work = false);

void reset_background_after_fork();

}  // namespace poolalloc::reclaim
