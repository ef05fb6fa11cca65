// The way of unused memory from the private lists to the kernel, a step at a time. All of it
// requires the Role. Each `step` returns true once there is nothing left to do.
#pragma once

#include "reclaim/chunks.hpp"

namespace poolalloc::reclaim {

// Drops the victims of each class, and makes the locals victims.
class ChainAgeing {
 public:
  // The locals of the `emptied` classes are dropped too.
  void begin(const cache::Classes& emptied) {
    *this = {}, next_ = heap::kFirstClass, emptied_ = emptied;
  }
  bool step(Work& work);
  bool made_victims() const { return made_victims_; }

 private:
  heap::SizeClass next_ = heap::kClassEnd;
  cache::Classes emptied_;
  bool made_victims_ = false;
};

// The classes of the domain in which a few cached blocks may keep many spans from emptying.
cache::Classes pinned_classes(const heap::Domain& domain);

// An epoch moves everything on by one stage. A release takes everything all the way.
class Pass {
 public:
  enum class Kind : uint8_t { kEpoch, kRelease };

  void begin(Kind kind);
  bool step(Work& work);

  bool is_running(Kind kind) const { return stage_ != Stage::kDone && kind_ == kind; }
  // Of the last epoch: whether no cache was used, and whether a later one will have something to
  // do.
  bool found_program_idle() const { return program_idle_; }
  bool expects_more() const { return expects_more_; }

 private:
  enum class Stage : uint8_t {
    kDone,
    kAskForAllLists,  // a release starts here
    kTakeLists,       // an epoch here
    kAgeChains,
    kAskForLists,
    // For each page heap.
    kCloseSpans,
    kUnmapChunks,
    kReturnPages,
    kCollectRings,
  };

  bool run_stage(Work& work);
  void enter(Stage stage);
  Stage next_stage();
  bool visit_caches(Work& work);
  void choose_classes(const heap::Domain& domain);
  void set_quota(heap::PageHeap& pages);
  size_t tolerated_bytes(const heap::PageHeap& pages) const;

  Kind kind_ = Kind::kEpoch;
  Stage stage_ = Stage::kDone;
  cache::PrivateCache* cache_ = nullptr;
  cache::PrivateCache::Fences fences_;
  ChainAgeing chains_;
  uint32_t index_ = 0;  // of the page heap, or of the shard
  heap::ChunkCursor cursor_;
  cache::Classes closing_;
  bool thorough_ = false;
  Quota quota_;
  size_t returned_before_ = 0;
  bool program_idle_ = false;
  bool expects_more_ = false;
};

}  // namespace poolalloc::reclaim
