// Rare code: see preload/rare_code.ld.
#include "reclaim/pass.hpp"

#include "cache/budget.hpp"
#include "cache/chains.hpp"
#include "heap/usage.hpp"
#include "reclaim/amounts.hpp"
#include "reclaim/role.hpp"

namespace poolalloc::reclaim {

using heap::Domain;
using heap::SizeClass;

bool ChainAgeing::step(Work& work) {
  POOLALLOC_ASSERT(Role::is_mine());
  while (next_ < heap::kClassEnd) {
    if (work.is_spent()) return false;
    const size_t cost = cache::drop_victims(next_);
    work.spend(policy::kLookWork + cost);
    if (cost != 0) continue;
    const bool any = cache::rotate_chains(next_);
    if (any && emptied_[next_]) {
      emptied_[next_] = false;
    } else {
      made_victims_ |= any;
      ++next_;
    }
  }
  return true;
}

cache::Classes pinned_classes(const Domain& domain) {
  cache::Classes classes;
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd && !domain.frozen.get(); ++c) {
    classes[c] = is_fragmented(domain, c, policy::kPinnedShare);
  }
  return classes;
}

void Pass::begin(Kind kind) {
  kind_ = kind;
  fences_ = {};
  returned_before_ = heap::usage.returned();
  program_idle_ = true;
  expects_more_ = kind == Kind::kRelease;
  if (kind == Kind::kEpoch) {
    heap::current_epoch.add(1);
    cache::budget.halve();
  }
  enter(kind == Kind::kEpoch ? Stage::kTakeLists : Stage::kAskForAllLists);
}

bool Pass::step(Work& work) {
  POOLALLOC_ASSERT(Role::is_mine());
  while (stage_ != Stage::kDone) {
    if (work.is_spent() || !run_stage(work)) return false;
    work.spend(heap::kSmallEnd * policy::kLookWork);
    enter(next_stage());
  }
  return true;
}

bool Pass::run_stage(Work& work) {
  switch (stage_) {
    case Stage::kAgeChains:
      return chains_.step(work);
    case Stage::kCloseSpans:
      return close_spans(page_heap(index_), cursor_, closing_, thorough_, work);
    case Stage::kUnmapChunks:
      return unmap_chunks(page_heap(index_), cursor_, quota_, work);
    case Stage::kReturnPages:
      return return_pages(page_heap(index_), cursor_, quota_, work);
    case Stage::kCollectRings:
      for (; cache::collect_rings(index_, program_idle_ || kind_ == Kind::kRelease); ++index_) {
        if (work.spend(heap::kClassEnd * policy::kLookWork); work.is_spent())
          return ++index_, false;
      }
      return true;
    default:
      return visit_caches(work);
  }
}

Pass::Stage Pass::next_stage() {
  switch (stage_) {
    case Stage::kAgeChains:
      program_idle_ &= !chains_.made_victims();
      index_ = 0;
      return kind_ == Kind::kEpoch ? Stage::kAskForLists : Stage::kCloseSpans;
    case Stage::kReturnPages:
      expects_more_ |= quota_.some_too_young;
      if (++index_ < 2 * heap::domain_count()) return Stage::kCloseSpans;
      index_ = 0;
      return Stage::kCollectRings;
    case Stage::kCollectRings:
      expects_more_ |= !program_idle_ || heap::usage.returned() != returned_before_;
      return Stage::kDone;
    default:
      return static_cast<Stage>(static_cast<int>(stage_) + 1);
  }
}

void Pass::enter(Stage stage) {
  stage_ = stage;
  cache_ = cache::first_cache();
  cursor_ = {};
  if (stage == Stage::kAgeChains) {
    cache::Classes emptied;
    heap::for_each_domain([&](const Domain& domain) { emptied |= pinned_classes(domain); });
    chains_.begin(kind_ == Kind::kRelease ? emptied.set() : emptied);
  } else if (stage == Stage::kCloseSpans && index_ % 2 == 0) {
    heap::domain(index_ / 2).spare.drop();
    choose_classes(heap::domain(index_ / 2));
  } else if (stage == Stage::kUnmapChunks) {
    set_quota(page_heap(index_));
  } else if (stage == Stage::kReturnPages) {
    quota_.idle_bytes = minus_or_zero(quota_.idle_bytes, tolerated_bytes(page_heap(index_)));
  }
}

bool Pass::visit_caches(Work& work) {
  for (; cache_ != nullptr; cache_ = cache_->next) {
    if (work.is_spent()) return false;
    work.spend(policy::kMissWork);
    if (stage_ == Stage::kTakeLists) {
      work.spend(cache_->take(fences_));
    } else if (cache_->ask()) {
      program_idle_ = false;
    }
  }
  return true;
}

// Those that need healing. Or all, so that their free pages can be swept: for a release, and once
// the program is idle and has many gaps.
void Pass::choose_classes(const Domain& domain) {
  cache::Classes with_gaps;
  size_t gaps = 0;
  closing_.reset();
  if (domain.frozen.get() && kind_ == Kind::kEpoch) return;
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    const size_t blocks =
        minus_or_zero(domain.spans[c].free_blocks(), domain.spans[c].closed_blocks());
    with_gaps[c] = blocks != 0;
    gaps += blocks * heap::kClasses[c].bytes;
    closing_[c] = is_fragmented(domain, c, policy::kHealedShare);
  }
  const size_t in_use =
      std::min(minus_or_zero(domain.used_bytes(), domain.gap_bytes()), held_bytes());
  thorough_ = kind_ == Kind::kRelease || (program_idle_ && gaps > in_use / policy::kIdleGapShare);
  if (thorough_) closing_ = with_gaps;
}

size_t Pass::tolerated_bytes(const heap::PageHeap& pages) const {
  if (kind_ == Kind::kRelease) return 0;
  return std::min(pages.used_bytes(), held_bytes()) / policy::kToleratedShare;
}

void Pass::set_quota(heap::PageHeap& pages) {
  const Domain& domain = pages.domain();
  const bool any_closed = std::ranges::any_of(
      domain.spans, [](const heap::SpanSet& set) { return set.closed_blocks() != 0; });
  if (kind_ == Kind::kRelease) {
    quota_ = {SIZE_MAX, heap::kChunkBytes / policy::kHugeWasteShare, false, any_closed};
    return;
  }
  const size_t aged = pages.age();
  quota_ = {aged, heap::kChunkBytes / policy::kEpochSplitShare, false,
            any_closed && !domain.frozen.get(), policy::kSweepEpochs};
  expects_more_ |= pages.idle_bytes() > aged &&
                   pages.idle_bytes() > std::min(tolerated_bytes(pages), heap::kChunkBytes - 1);
}

}  // namespace poolalloc::reclaim
