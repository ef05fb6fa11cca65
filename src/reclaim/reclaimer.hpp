// The one place that drains caches, closes spans and returns pages: by epochs, as the heap grows,
// at the limit, and on request.
#pragma once

#include <cstddef>
#include <cstdint>

#include "reclaim/background.hpp"
#include "reclaim/limit.hpp"

namespace poolalloc::reclaim {

// Runs one epoch now. Returns true if a later one will have something to do. Without `wait`, the
// epoch passes with nothing done if another thread is reclaiming.
bool run_epoch(bool wait = true);

// Epochs completed.
uint64_t epochs();

// Empties every cache and returns every free page, but for the last sixteenth of a huge page.
// Returns the bytes given back. Without `wait`, it leaves the work to a thread that is at it.
size_t release_all(bool wait = true);

// As release_all; but after eight calls in a tenth of a second, only for a mebibyte or more.
size_t trim();

enum class Urgency : uint8_t {
  kThrifty,  // it breaks up no huge page, and spares a heap that was left short by the last time
  kPressed,
  kDire,  // it also waits for another thread that is reclaiming, rather than let the heap grow
};

// Returns about `bytes` of idle pages, whatever their age.
size_t release_idle(size_t bytes, Urgency urgency);

// The heap has grown by `bytes`. As allocation sets off Go's collector, that ages the chains, so
// that blocks cached in one class or node do not make another grow.
void age_for_growth(size_t bytes);

// Free pages that are resident.
size_t idle_page_bytes();

// Those, and the free memory in chains and spans.
size_t idle_bytes();

// Allows chunks that have filled up again to be copied to huge pages.
void allow_collapse();

}  // namespace poolalloc::reclaim
