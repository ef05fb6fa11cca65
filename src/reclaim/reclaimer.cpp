// Rare code: see preload/rare_code.ld.
#include "reclaim/reclaimer.hpp"

#include "cache/budget.hpp"
#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/observer.hpp"
#include "reclaim/tending.hpp"
#include "reclaim/turn.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::Domain;
using heap::kChunkBytes;
using heap::PageHeap;
using heap::SizeClass;

// A span's free pages wait as long as idle pages do.
constexpr int kSweepAge = 2;

// A class is healed once its gaps are this share of its blocks in use. From the second share on, a
// few cached blocks may be all that keeps many spans from emptying, and so they are dropped.
constexpr size_t kHealedShare = 8;
constexpr size_t kPinnedShare = 2;

// Idle pages among used ones stay while they are under this share of those.
constexpr size_t kToleratedShare = 32;

// One epoch's work on a page heap is a few tens of milliseconds at most.
constexpr size_t kEpochBytes = kGiB;
constexpr size_t kEpochSpans = 32768;

constinit std::atomic<uint64_t> epochs_done{0};
constinit Relaxed<bool> may_collapse;

template <typename Visit>
void for_each_page_heap(Visit visit) {
  heap::for_each_domain([&](Domain& domain) {
    visit(domain.sparse);
    visit(domain.filled);
  });
}

// Resident, and in no block that the program or a private list has.
size_t unused_bytes() {
  size_t in_blocks = heap::direct_block_bytes();
  heap::for_each_domain([&](const Domain& domain) {
    in_blocks += excess(domain.used_bytes(), domain.gap_bytes() + domain.spare_bytes());
  });
  return excess(heap::usage.resident() + cache::chain_bytes(), in_blocks);
}

void heal(Domain& domain) {
  Classes classes;
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    classes[c] = is_fragmented(domain, c, kHealedShare);
    if (is_fragmented(domain, c, kPinnedShare)) cache::drop_chains(c);
  }
  close_spans(domain, classes, false);
}

// So that their free pages can be swept, if the gaps in open spans exceed `tolerated` bytes.
void close_all(Domain& domain, size_t tolerated) {
  Classes classes;
  size_t gaps = 0;
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    const size_t blocks = excess(domain.spans[c].free_blocks(), domain.spans[c].closed_blocks());
    classes[c] = blocks != 0;
    gaps += blocks * heap::kClasses[c].bytes;
  }
  if (gaps > tolerated) close_spans(domain, classes, true);
}

// True if a later epoch will have more to do here.
bool age(PageHeap& pages) {
  const size_t aged = pages.age();
  const size_t young = excess(pages.idle_bytes(), aged);
  const size_t tolerated = std::min(pages.used_bytes(), heap::usage.resident()) / kToleratedShare;
  size_t due = std::min(aged, kEpochBytes);
  due = excess(due, release_chunks(pages, due));
  Scraping scraping = {excess(due, tolerated), kSweepAge, kChunkBytes / 4, kEpochSpans};
  scrape_chunks(pages, scraping);
  return scraping.pending || scraping.spans_left == 0 || aged > kEpochBytes ||
         (young != 0 && pages.idle_bytes() > std::min(tolerated, kChunkBytes - 1));
}

}  // namespace

bool run_epoch(bool wait) {
  bool pending = true;
  if (const Turn turn(wait); turn) {
    const size_t returned_before = heap::usage.returned();
    heap::current_epoch.add(1);
    pending = cache::drain_lists();
    pending |= cache::age_chains();
    cache::budget.halve();
    // With nothing in any cache, the program has been idle for an epoch.
    const bool idle = !pending;
    // Near the limit a huge page would soon be split again, and making it holds up releases.
    const bool roomy = memory_limit() == 0 || heap::usage.resident() < memory_limit() / 6 * 5;
    heap::for_each_domain([&](Domain& domain) {
      domain.drop_spare();
      domain.forget_peak();
      heal(domain);
      if (idle) close_all(domain, excess(domain.used_bytes(), domain.gap_bytes()) / 16);
      pending |= age(domain.sparse);
      pending |= age(domain.filled);
      if (roomy) pending |= rejoin_chunks(domain.filled, may_collapse.get());
    });
    cache::collect_rings();
    pending |= heap::usage.returned() != returned_before;
  }
  epochs_done.fetch_add(1, std::memory_order_relaxed);
  notify_observer(Moment::kEpoch);
  return pending;
}

uint64_t epochs() { return epochs_done.load(std::memory_order_relaxed); }

size_t release_all(bool wait) {
  const size_t returned_before = heap::usage.returned();
  if (const Turn turn(wait); turn) {
    cache::drain_own_lists();
    cache::drain_lists();
    for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) cache::drop_chains(c);
    heap::for_each_domain([](Domain& domain) {
      domain.drop_spare();
      close_all(domain, 0);
    });
    for_each_page_heap([](PageHeap& pages) {
      release_chunks(pages, SIZE_MAX);
      Scraping scraping = {SIZE_MAX, 0, kChunkBytes / 16, SIZE_MAX};
      scrape_chunks(pages, scraping);
    });
    cache::collect_rings();
  }
  notify_observer(Moment::kChange);
  return heap::usage.returned() - returned_before;
}

// Each such release makes the program fault its working pages in again.
size_t trim() {
  constexpr uint32_t kMostInARow = 8;
  static constinit Relaxed<os::Nanoseconds> since;
  static constinit Relaxed<uint32_t> in_a_row;
  static constinit Relaxed<size_t> left_over;
  if (const os::Nanoseconds time = now(); time - since.get() > 100 * os::kMillisecond) {
    since.set(time);
    in_a_row.set(0);
  }
  if (in_a_row.get() >= kMostInARow && unused_bytes() < left_over.get() + kMiB) return 0;
  in_a_row.add(1);
  const size_t released = release_all();
  left_over.set(unused_bytes());
  return released;
}

size_t release_idle(size_t bytes, Urgency urgency) {
  const Turn turn(urgency == Urgency::kDire);
  if (!turn) return 0;
  const bool pressed = urgency != Urgency::kThrifty;
  size_t left = bytes;
  heap::for_each_domain([](Domain& domain) { domain.drop_spare(); });
  // Whole chunks first.
  for (const bool scraping : {false, true}) {
    for_each_page_heap([&](PageHeap& pages) {
      if (left == 0 || pages.idle_bytes() == 0 || !(pressed || pages.may_shed())) return;
      const size_t before = left;
      if (!scraping) {
        left = excess(left, release_chunks(pages, left));
      } else if (pressed || &pages == &pages.domain().sparse) {
        Scraping work = {left, 0, kChunkBytes / 8, 0};
        scrape_chunks(pages, work);
        left = work.idle_bytes;
      }
      pages.note_shedding(before - left);
    });
  }
  return bytes - left;
}

void age_for_growth(size_t bytes) {
  const Turn turn(false);
  if (!turn) return;
  if (cache::age_chains() && bytes > cache::chain_bytes()) cache::age_chains();
  // A cached run is cheap to take again, and its pages can serve any size.
  cache::drain_own_lists(heap::kSmallEnd, heap::kClassEnd);
  // What a teardown has left behind goes at once.
  const Domain& own = cache::domain_of(cache::current_site());
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    const heap::ClassInfo& info = heap::kClasses[c];
    if (own.spans[c].span_count() * info.span_bytes() < kChunkBytes) continue;
    size_t blocks = 0;
    heap::for_each_domain(
        [&](const Domain& domain) { blocks += domain.spans[c].span_count() * info.span_blocks; });
    if (is_fragmented(own, c, kPinnedShare) || cache::chained_blocks(c) > blocks / 2) {
      cache::drain_own_lists(c, c + 1);
      cache::drop_chains(c);
    }
  }
}

size_t idle_page_bytes() {
  size_t bytes = 0;
  heap::for_each_domain(
      [&](Domain& domain) { bytes += domain.idle_bytes() + domain.spare_bytes(); });
  return bytes;
}

size_t idle_bytes() {
  size_t bytes = idle_page_bytes() + cache::chain_bytes();
  heap::for_each_domain([&](const Domain& domain) { bytes += domain.gap_bytes(); });
  return bytes;
}

void allow_collapse() { may_collapse.set(true); }

}  // namespace poolalloc::reclaim
