#include "cache/miss.hpp"

#include <cstdlib>

#include "cache/budget.hpp"
#include "cache/chains.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/lifecycle.hpp"
#include "cache/placement.hpp"
#include "cache/thread_cache.hpp"
#include "heap/block_return.hpp"
#include "heap/contents.hpp"

namespace poolalloc::cache {
namespace {

constexpr auto kLongestLists = [] {
  std::array<uint8_t, heap::kClassEnd> blocks{};
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    const size_t bytes = heap::kClasses[c].bytes;
    blocks[c] = c < kOrderedEnd
                    ? std::min(policy::kLongListBytes / bytes, Batch::kMaxCapacity)
                    : std::clamp<size_t>(policy::kListBytes / bytes, 2, policy::kListBlocks);
  }
  return blocks;
}();

// The calling thread's cache and place. It may have moved since, which costs only locality.
class Caller {
 public:
  [[gnu::always_inline]] Caller() : cache(thread_state.cpu_cache) {
    const int32_t cpu = os::rseq::current_cpu(fast_path.area);
    if (thread_lists.by_tag == no_lists || cache->gate().load(std::memory_order_acquire) != cpu)
        [[unlikely]] {
      arrive();
    } else {
      location = location_of(cpu);
      thread_lists.by_class = cache->lists() + heap::make_tag(location.node, 0);
    }
  }
  ~Caller() {
    if (arrived && thread_state.is_new()) thread_lists.by_tag = no_lists;
    ++thread_state.slow_paths;
  }
  Caller(const Caller&) = delete;
  Caller& operator=(const Caller&) = delete;

  bool has_list(Tag tag) const { return cache != nullptr && heap::node_of(tag) < cache->nodes; }
  Batch list(Tag tag) const { return has_list(tag) ? Batch(cache->list(tag).get()) : Batch(); }

  int streak(SizeClass size_class) const {
    return cache != nullptr ? cache->streaks[size_class].get() : 0;
  }
  // `direction` is 1 for a spill and -1 for a refill.
  void extend_streak(SizeClass size_class, int direction) const {
    if (cache == nullptr) return;
    const int length = std::clamp(streak(size_class) * direction + 1, 1, policy::kLongestStreak);
    cache->streaks[size_class].set(static_cast<int8_t>(length * direction));
  }

  // What the list that has missed may hold from now on: twice as much, if the budget has room.
  size_t next_capacity(Tag tag, size_t longest) const {
    if (!has_list(tag)) return 0;
    longest = std::min<size_t>(longest, kLongestLists[heap::class_of(tag)]);
    const size_t capacity = list(tag).capacity();
    if (capacity >= longest) return longest;
    const heap::ClassInfo& info = heap::kClasses[heap::class_of(tag)];
    const size_t wanted =
        std::max({2 * capacity, info.index_of(policy::kFirstListBytes), size_t{1}});
    const size_t more = info.index_of(minus_or_zero(budget.list_bytes(), cache->granted_bytes()));
    if (more == 0 && info.bytes <= budget.list_bytes() / 2) cache->denials.add(1);
    return std::min({wanted, capacity + more, longest});
  }

  // Swaps `batch` with the private list, if there is one.
  [[gnu::always_inline]] bool install(Tag tag, Batch& batch) const {
    if (cache == nullptr || !cache->exchange(tag, batch)) return false;
    if (cache->denials.get() >= policy::kDenialsPerCut ||
        cache->granted_bytes() > budget.list_bytes()) [[unlikely]] {
      make_room(tag);
    }
    return true;
  }

  PrivateCache* cache;  // may be null
  Location location{};
  bool arrived = false;  // the fast path had no lists, so the miss says nothing about these

 private:
  [[gnu::noinline]] void arrive() {
    freeze_if_forked();
    thread_lists.by_tag = no_lists;
    int32_t cpu = os::rseq::current_cpu(fast_path.area);
    if (cpu < 0 && thread_cache == nullptr && os::rseq_area() != nullptr) {
      cpu = os::rseq::current_cpu(fast_path.area);
    }
    if (cpu >= 0) {
      cache = open_cpu_cache(cpu);
      location = location_of(cpu);
      arrived = cache != nullptr;
      if (arrived)
        thread_lists = {cache->lists(), cache->lists() + heap::make_tag(location.node, 0)};
      return;
    }
    cache = ensure_thread_cache();
    location = location_of(cpu = static_cast<int32_t>(current_cpu()));
    if (cache == nullptr) return;
    cache->cpu.set(cpu);
    if (location.node >= cache->nodes || !cache->open(PrivateCache::kOpenToThread)) cache = nullptr;
    if (cache != nullptr) cache->home = heap::make_tag(location.node, 0);
  }

  // Cuts lists until the budget is kept: at least one, and at most a few in one call.
  [[gnu::noinline]] void make_room(Tag spared) const {
    cache->denials.set(0);
    const Tag end = heap::make_tag(std::min(cache->nodes, node_count()), 0);
    Tag tag = cache->last_cut.get();
    size_t blocks = 0;
    for (Tag left = end; left != 0 && blocks < policy::kStepWork / policy::kMissWork / 2; --left) {
      if (++tag >= end) tag = 1;
      if (cache->list(tag).get() == 0 || tag == spared) continue;
      Batch batch(0, 0, list(tag).capacity() / 2);
      if (!cache->exchange(tag, batch)) break;
      blocks += batch.count();
      if (!batch.empty()) put_batch(location, tag, batch);
      if (cache->granted_bytes() <= budget.list_bytes()) break;
    }
    cache->last_cut.set(tag);
  }
};

bool carve(const Caller& caller, SizeClass size_class, heap::Carving& carving) {
  take_blocks(domain_of(caller.location), size_class, carving);
  if (carving.filled == 0) return false;
  if (caller.cache != nullptr) {
    caller.cache->span_batches.add(1);
  } else {
    uncached_span_batches.fetch_add(1, std::memory_order_relaxed);
  }
  return true;
}

size_t spills_in_a_row(const Caller& caller, SizeClass size_class) {
  return std::max(caller.streak(size_class), 0);
}

// A batch from before a fork goes home instead, where its pages stay shared.
Batch find_batch(const Caller& caller, SizeClass size_class) {
  const Batch batch = get_batch(caller.location, size_class);
  if (!heap::is_frozen(batch.first())) [[likely]]
    return batch;
  batch.return_to_heap(size_class);
  return {};
}

// A program that hovers at the edge of a full list would move that list back and forth on every
// call. Half a list ends that.
bool is_hovering(const Caller& caller, SizeClass size_class, Batch batch, size_t capacity) {
  if (spills_in_a_row(caller, size_class) == 0) return false;
  const size_t reversals = caller.cache->reversals[size_class].get();
  const bool hovering = reversals >= batch.count() / policy::kBlocksPerReversal;
  caller.cache->reversals[size_class].set(hovering ? 0 : reversals + 1);
  return hovering && batch.count() > 2 && batch.count() + 1 >= capacity;
}

// A block for each miss in a row. What a teardown leaves in the list, out of order, is thus a small
// share of what it has freed.
size_t sorted_length(const Caller& caller, SizeClass size_class) {
  return std::max<size_t>(std::abs(caller.streak(size_class)), policy::kSortedListBlocks);
}

// A list that is sorted stays short while a program builds or tears down. It grows only when a lone
// spill lies between two refills, as under churn, where a longer list spares most misses.
size_t refill_capacity(const Caller& caller, Tag tag) {
  const SizeClass size_class = heap::class_of(tag);
  const bool building = size_class < kOrderedEnd && spills_in_a_row(caller, size_class) != 1;
  const size_t kept = std::max(caller.list(tag).capacity(), sorted_length(caller, size_class));
  return caller.next_capacity(tag, building ? kept : SIZE_MAX);
}

// The batch becomes the private list.
[[gnu::always_inline]] inline void keep(const Caller& caller, Tag tag, Batch batch,
                                        size_t capacity) {
  batch = batch.with_capacity(capacity);
  caller.install(tag, batch);
  // What comes back is not empty if another thread got in between, if we have changed CPU, or if
  // the list missed because its first link is damaged.
  if (!batch.empty()) [[unlikely]] {
    Batch(batch).pop();
    put_batch(caller.location, tag, batch);
  }
}

// Keeps all of the batch but its first block.
[[gnu::always_inline]] inline void* unpack(const Caller& caller, Tag tag, Batch batch,
                                           size_t capacity) {
  const SizeClass size_class = heap::class_of(tag);
  if (is_hovering(caller, size_class, batch, capacity))
    put_batch(caller.location, tag, batch.split());
  caller.extend_streak(size_class, -1);
  if (size_class < kOrderedEnd) thread_state.taken_blocks[size_class] += batch.count();
  void* block = batch.pop();
  keep(caller, tag, batch, capacity);
  return block;
}

uintptr_t first_of(heap::BlockGroup group, size_t bytes) {
  return group.base + std::countr_zero(group.mask) * bytes;
}

// Half a list, so that there is room for the frees that follow, unless the thread only allocates.
// In a hand-off, each batch of another length would add a break in the order to all that go round.
[[gnu::noinline]] void* refill_from_spans(const Caller& caller, Tag tag, size_t capacity) {
  const SizeClass size_class = heap::class_of(tag);
  heap::BlockGroup groups[32];
  const bool only_allocating = size_class < kOrderedEnd && caller.streak(size_class) < -1;
  heap::Carving carving = {std::max<size_t>(only_allocating ? capacity : (capacity + 1) / 2, 1),
                           groups};
  if (!carve(caller, size_class, carving)) return nullptr;
  // A link would make a page resident that the program may never touch.
  if (const size_t bytes = heap::kClasses[size_class].bytes;
      bytes > heap::kMaxDenseBytes && carving.filled == 1 && std::has_single_bit(groups[0].mask)) {
    keep(caller, tag, {}, capacity);
    return pointer_to(first_of(groups[0], bytes));
  }
  return unpack(caller, tag, Batch::link(size_class, {groups, carving.filled}), capacity);
}

bool are_own(SizeClass size_class) {
  return size_class < kOrderedEnd && thread_state.taken_blocks[size_class] != 0;
}

// The thread's own batch may have one break first, as at the end of a span. Sorting it for that
// would leave two more breaks among its neighbours.
bool starts_in_order(Batch batch, size_t bytes, bool own) {
  const size_t links = std::min(policy::kOrderedLinks, batch.count() - 1);
  const size_t ordered = batch.ordered_links(bytes, links);
  if (ordered == links || !own || batch.count() <= 2 * links) return ordered == links;
  for (size_t i = 0; i <= ordered; ++i) {
    const void* block = batch.pop();
    if (batch.empty()) report_misuse("double free or corrupted free list", block);
  }
  return batch.ordered_links(bytes, links) == links;
}

bool is_turn_to_sort(const Caller& caller, Batch batch) {
  if (caller.cache == nullptr || batch.count() < policy::kListBlocks) return false;
  Relaxed<uint32_t>& count = caller.cache->scrambled_handoffs;
  if (count.get() >= policy::kHandoffsPerSort * policy::kSortedHandoffsPerEpoch) return false;
  count.add(1);
  return count.get() % policy::kHandoffsPerSort == 0;
}

// Chains keep the order in which blocks were freed, and spans restore that of their addresses. So a
// thread sends its own small blocks to their spans, unless they are in order. Those of another
// thread have a thief waiting for them, and go to their spans only now and then.
void pass_on(const Caller& caller, Tag tag, Batch batch) {
  const SizeClass size_class = heap::class_of(tag);
  if (size_class >= kOrderedEnd) return put_batch(caller.location, tag, batch);
  const bool own = are_own(size_class);
  size_t& taken = thread_state.taken_blocks[size_class];
  taken = minus_or_zero(taken, batch.count());
  if (starts_in_order(batch, heap::kClasses[size_class].bytes, own)) {
    return put_batch(caller.location, tag, batch, Charge::kOrdered);
  }
  const bool sorted = own || is_turn_to_sort(caller, batch);
  put_batch(caller.location, tag, batch, sorted ? Charge::kScrambled : Charge::kFull);
}

}  // namespace

// The own head, other shards' tails, the victims, then the spans.
void* refill(SizeClass size_class) {
  const Caller caller;
  if (void* block = nullptr; caller.arrived && pop_private(size_class, block)) return block;
  const Tag tag = heap::make_tag(caller.location.node, size_class);
  const size_t capacity = refill_capacity(caller, tag);
  if (const Batch batch = find_batch(caller, size_class); !batch.empty()) {
    return unpack(caller, tag, batch, capacity);
  }
  return size_class < heap::kSmallEnd ? refill_from_spans(caller, tag, capacity) : nullptr;
}

void* refill_zeroed(SizeClass size_class) {
  const Caller caller;
  const size_t bytes = heap::kClasses[size_class].bytes;
  const Tag tag = heap::make_tag(caller.location.node, size_class);
  uintptr_t block = 0;
  if (const Batch batch = find_batch(caller, size_class); !batch.empty()) {
    block = address_of(unpack(caller, tag, batch, refill_capacity(caller, tag)));
  } else {
    heap::BlockGroup group{};
    heap::Carving carving = {1, {&group, 1}, true};
    if (!carve(caller, size_class, carving)) return nullptr;
    block = first_of(group, bytes);
  }
  heap::clear(block, bytes);
  heap::touch(block, bytes);
  return pointer_to(block);
}

// The full list moves on as one batch, and `block` starts the next.
void spill(Tag tag, void* block) {
  const SizeClass size_class = heap::class_of(tag);
  const size_t bytes = heap::class_bytes(tag);
  const PrivateCache* cache_before = thread_cache;
  const Caller caller;
  // A new thread must not go on using a block whose cache line another thread may have a part of.
  if (size_class < heap::kSmallEnd &&
      (caller.cache == nullptr || heap::is_frozen(address_of(block)) ||
       class_for_caller(size_class) != size_class)) {
    return heap::return_block(size_class, address_of(block));
  }
  // If the thread's last free went that way, the list does not show it.
  if ((thread_cache != cache_before || thread_state.slow_paths == policy::kFirstCalls) &&
      size_class < heap::kSmallEnd &&
      heap::domain_at(address_of(block)).spans[size_class].is_free(address_of(block))) {
    report_misuse("double free", block);
  }
  if (caller.arrived && push_private(tag, block)) return;
  const bool in_order = address_of(block) - caller.list(tag).first() + bytes <= 2 * bytes;
  const bool sorted = heap::is_closed(tag) || (are_own(size_class) && !in_order);
  const size_t longest = spills_in_a_row(caller, size_class) != 0
                             ? sorted_length(caller, size_class)
                             : std::max(caller.list(tag).capacity(), policy::kSortedListBlocks);
  const size_t capacity = caller.next_capacity(tag, sorted ? longest : SIZE_MAX);
  Batch batch(0, 0, std::max<size_t>(capacity, 1));
  batch.push(block);
  if (capacity != 0 && caller.install(tag, batch)) {
    if (batch.empty()) return;
    if (batch.first() == address_of(block)) report_misuse("double free", block);
    caller.extend_streak(size_class, 1);
  }
  pass_on(caller, tag, batch);
}

void hand_in_own_lists(const Classes& classes) {
  // Our own thread has none, and must get none.
  if (thread_state.slow_paths == 0) return;
  if (const Caller caller; caller.cache != nullptr) caller.cache->hand_in(classes);
}

}  // namespace poolalloc::cache
