// The one place that drains caches, closes spans and returns pages. Work becomes due by epochs, as
// the heap grows and at the limit, and is done in steps. Only a request runs it to its end.
#pragma once

#include <cstddef>
#include <cstdint>

#include "cache/private_cache.hpp"
#include "reclaim/duties.hpp"
#include "reclaim/limit.hpp"

namespace poolalloc::reclaim {

// These make work due.
void schedule_epochs(uint64_t count);
void schedule_release();
// Also drops the locals of the `emptied` classes.
void schedule_ageing(const cache::Classes& emptied);
void schedule_fault_ahead(heap::Domain& domain);

// Does a bounded amount of what is due, and never waits. False if another thread is reclaiming.
bool step(Worker worker);

// Takes a step for each mebibyte of a block, for as long as that pays off a debt. With `may_age`,
// it also ages the chains for that.
void pay_for_block(size_t bytes, bool may_age);

// Whether a later epoch will have something to do.
bool expects_more();

// Runs one epoch to its end, and returns expects_more().
bool run_epoch();

// Epochs completed.
uint64_t epochs();

// Empties every cache and returns every free page, but for the last sixteenth of a huge page.
// Returns the bytes given back.
size_t release_all();

// As release_all; but for a program that calls it all the time, only if there is much to gain.
size_t trim();

// As release_all, after the kernel has refused `bytes`. False, and quick, if that cannot help.
bool release_for(size_t bytes);

void reset_reclaimer_after_fork();

}  // namespace poolalloc::reclaim
