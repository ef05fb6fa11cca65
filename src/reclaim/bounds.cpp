#include "reclaim/bounds.hpp"

#include "base/options.hpp"
#include "cache/budget.hpp"
#include "cache/miss.hpp"
#include "cache/placement.hpp"
#include "os/page_facts.hpp"
#include "reclaim/amounts.hpp"
#include "reclaim/background.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/pass.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::kChunkBytes;

heap::Domain& callers_domain() {
  return cache::domain_of(cache::location_of(cache::current_cpu()));
}

// As allocation sets off Go's collector, growth ages the chains, so that blocks cached in one class
// or node do not make another grow. It is also made up for with idle pages that could not serve it.
[[gnu::noinline]] void follow_growth(size_t grown, size_t held) {
  // What a teardown has left behind goes at once. So do cached runs, whose pages can serve any
  // size.
  cache::Classes emptied = pinned_classes(callers_domain());
  cache::hand_in_own_lists(emptied | cache::Classes().set() << heap::kSmallEnd);
  if (unused_bytes() < policy::kLeastSlackBytes) return;
  schedule_ageing(grown > cache::chain_bytes() ? emptied.set() : emptied);
  owe_for_growth(grown, std::max(kChunkBytes, held / policy::kSwingShare));
}

// What is not in idle pages is in caches and gaps, and takes a release.
[[gnu::noinline]] void keep_within(size_t allowance, size_t held) {
  static constinit Rise scattered;
  static constinit Relaxed<uint32_t> last_release{UINT32_MAX};
  const size_t idle = idle_page_bytes();
  const size_t for_pages = minus_or_zero(allowance, std::min(cache::chain_bytes(), allowance / 2));
  if (idle > for_pages) owe_urgently(idle, for_pages - for_pages / 4);
  const bool again = last_release.get() == heap::current_epoch.get();
  const size_t step = std::max(allowance, again ? held / policy::kRepeatedReleaseShare : 0);
  if (scattered.look(minus_or_zero(unused_bytes(), idle), step) == 0) return;
  last_release.set(heap::current_epoch.get());
  schedule_release();
}

// Blocks that are barely used, and in other places each round, fault in pages that count as
// resident already. Only the kernel's figure shows that, so it is compared from one teardown to the
// next.
[[gnu::noinline]] bool has_gathered_pages(size_t resident) {
  static constinit Relaxed<os::Nanoseconds> last_look;
  static constinit Relaxed<size_t> most_untouched;
  const os::Nanoseconds time = now();
  if (!options.thread || time - last_look.get() < policy::kTeardownLookTime) return false;
  last_look.set(time);
  const size_t anonymous = os::anonymous_bytes();
  if (anonymous == 0) return false;
  const size_t untouched = minus_or_zero(resident, anonymous);
  const bool gathered = most_untouched.get() > untouched + anonymous / policy::kGatheredShare;
  most_untouched.set(gathered ? 0 : std::max(most_untouched.get(), untouched));
  return gathered;
}

// Such a teardown goes to the kernel, until the heap grows again.
void follow_teardown(size_t resident) {
  static constinit Rise growth;
  static constinit Rise teardown;
  static constinit Relaxed<bool> returning;
  if (growth.look(resident, kChunkBytes) != 0) returning.set(false);
  if (resident < policy::kQuietHeapBytes && !returning.get()) return;
  const size_t idle = idle_page_bytes();
  if (!returning.get() && teardown.look(idle, resident / 2) != 0) {
    returning.set(has_gathered_pages(resident));
  }
  if (returning.get() && idle > policy::kLittleBytes) owe_urgently(idle, 0);
}

// Dense blocks are about to need another chunk. It comes from the chains if they hold much, and
// otherwise the thread faults it in.
void keep_a_huge_page_ahead(size_t held) {
  static constinit Rise dense;
  if (held / policy::kHugeWasteShare < kChunkBytes || !cache::wants_huge_faults() ||
      dense.look(heap::usage.dense(), kChunkBytes / 4) == 0) {
    return;
  }
  heap::Domain& domain = callers_domain();
  if (domain.huge_pages.idle_bytes() >= kChunkBytes) return;
  if (cache::chain_bytes() >= kChunkBytes / 2) return schedule_ageing({});
  // Memory that could be borrowed comes first.
  if (heap::domain_count() == 1 || unused_bytes() < held / policy::kToleratedShare) {
    schedule_fault_ahead(domain);
  }
}

}  // namespace

void review_bounds() {
  static constinit Rise growth;
  if (needs_reading() && heap_is_big()) read_kernel_figures(false);
  const size_t resident = heap::usage.resident();
  const size_t held = held_bytes();
  const size_t step = std::max(kChunkBytes, held / policy::kGrowthShare);
  if (const size_t grown = growth.look(resident, step)) follow_growth(grown, held);
  follow_teardown(resident);

  const auto [limited, is_short] = allowance_under_limit();
  cache::budget.review(held, limited != SIZE_MAX ? limited / 2 : 0);
  // Otherwise a huge page would soon be split again.
  const bool roomy = !is_short && limited >= 2 * kChunkBytes;
  if (cache::room_for_huge_pages.get() != roomy) cache::room_for_huge_pages.set(roomy);

  size_t allowance = limited;
  if (thread::running()) {
    keep_a_huge_page_ahead(held);
  } else if (resident > policy::kQuietHeapBytes) {
    allowance =
        std::min(allowance, std::max(policy::kQuietHeapBytes, minus_or_zero(held, unused_bytes())));
  }
  if (resident > allowance) keep_within(allowance, held);
}

}  // namespace poolalloc::reclaim
