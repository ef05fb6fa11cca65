#include "cache/miss.hpp"

#include <cstring>

#include "cache/budget.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/shared.hpp"
#include "cache/thread_cache.hpp"

namespace poolalloc::cache {
namespace {

// Linking touches each block, so a list starts short.
constexpr size_t kFirstListBytes = 2 * kKiB;

// Random use of n blocks misses once in n^2/4 calls, so only the smallest, which are cheap to keep,
// get lists longer than 64.
constexpr auto kLongestLists = [] {
  std::array<uint8_t, heap::kClassEnd> blocks{};
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    const size_t bytes = heap::kClasses[c].bytes;
    blocks[c] = std::max(std::min(32 * kKiB / bytes, Batch::kMaxCapacity),
                         std::clamp<size_t>(256 * kKiB / bytes, 2, 64));
  }
  return blocks;
}();

// Once a cache's budget is spent, every so many misses halve its next list in turn. Each list thus
// tends to hold bytes in proportion to its misses, which makes their sum least.
constexpr uint32_t kDenialsPerCut = 32;

// Blocks up to this size share cache lines, and so gain much from being in address order.
constexpr size_t kMaxOrderedBytes = 256;
// Blocks this close together are as good as neighbours to the processor's prefetcher.
constexpr size_t kNearBytes = 512;

// Where the calling thread was a moment ago. It may have moved since, which costs only locality.
class Here {
 public:
  [[gnu::always_inline]] Here() {
    if (const int32_t cpu = os::rseq::current_cpu(fast_path.area); cpu >= 0) [[likely]] {
      cache = attached_cache(cpu);
      if (cache == nullptr) [[unlikely]]
        cache = attach(cpu);
      site = site_of(cpu);
      return;
    }
    per_cpu_ = false;
    // A thread that is registered here has its CPU's lists from the next call on.
    cache = thread_cache == nullptr && os::rseq_area() != nullptr ? nullptr : ensure_thread_cache();
    site = current_site();
    if (cache != nullptr && site.node >= cache->nodes) cache = nullptr;
    if (cache != nullptr) cache->home = heap::make_tag(site.node, 0);
  }

  // What the list that has missed may hold from now on: twice as much, if the budget has room.
  size_t next_capacity(Tag tag) const {
    if (cache == nullptr || heap::node_of(tag) >= cache->nodes) return 0;
    const SizeClass size_class = heap::class_of(tag);
    const size_t capacity = Batch(cache->list(tag).get()).capacity();
    if (capacity >= kLongestLists[size_class]) return capacity;
    const heap::ClassInfo& info = heap::kClasses[size_class];
    const size_t wanted = std::max({2 * capacity, info.index_of(kFirstListBytes), size_t{1}});
    const size_t more = info.index_of(excess(budget.list_bytes(), cache->granted_bytes()));
    if (more == 0 && info.bytes <= budget.list_bytes() / 2) cache->denials.add(1);
    return std::min({wanted, capacity + more, size_t{kLongestLists[size_class]}});
  }

  // Swaps `batch` with the private list, if there is one.
  [[gnu::always_inline]] bool install(Tag tag, Batch& batch) const {
    if (!exchange(tag, batch)) return false;
    if (cache->denials.get() >= kDenialsPerCut || cache->granted_bytes() > budget.list_bytes())
        [[unlikely]] {
      make_room(tag);
    }
    return true;
  }

  PrivateCache* cache;  // may be null
  Site site{};

 private:
  [[gnu::always_inline]] bool exchange(Tag tag, Batch& batch) const {
    if (cache == nullptr) return false;
    return per_cpu_ ? exchange_on_cpu(tag, batch) : exchange_on_thread(*cache, tag, batch);
  }

  // Cuts at least one list, and goes at most once round them all.
  [[gnu::noinline]] void make_room(Tag spared) const {
    cache->denials.set(0);
    const Tag end = heap::make_tag(std::min(cache->nodes, node_count()), 0);
    Tag tag = cache->hand.get();
    for (Tag left = end; left != 0; --left) {
      if (++tag >= end) tag = 0;
      if (cache->list(tag).get() == 0 || tag == spared) continue;
      Batch batch(0, 0, Batch(cache->list(tag).get()).capacity() / 2);
      if (!exchange(tag, batch)) break;
      if (!batch.empty()) put_batch(site, tag, batch);
      if (cache->granted_bytes() <= budget.list_bytes()) break;
    }
    cache->hand.set(tag);
  }

  bool per_cpu_ = true;
};

// A class that is hardly used holds the odd counter or thread argument, which different CPUs may
// come to write. So the blocks of a lone group leave a cache line apart. Returns the new count.
size_t spread_over_lines(size_t block_bytes, std::span<heap::BlockGroup> groups) {
  if (block_bytes >= kLineBytes) return 1;
  const size_t stride = divide_up(kLineBytes, block_bytes);
  const uint64_t every_stride = ~uint64_t{0} / bit_range(0, stride);
  const heap::BlockGroup all = groups[0];
  size_t count = 0;
  for (size_t first = 0; first < stride; ++first) {
    if (const uint64_t mask = all.mask & every_stride << first) groups[count++] = {all.base, mask};
  }
  return count;
}

bool take_blocks(const Here& here, SizeClass size_class, heap::Carving& carving) {
  domain_of(here.site).take_blocks(size_class, carving);
  if (carving.filled == 0) return false;
  if (here.cache != nullptr) {
    here.cache->span_batches.add(1);
  } else {
    uncached_span_batches.fetch_add(1, std::memory_order_relaxed);
  }
  return true;
}

// Half a list, so that there is room for the frees that follow.
[[gnu::noinline]] Batch carve(const Here& here, SizeClass size_class, size_t capacity) {
  heap::BlockGroup groups[32];
  heap::Carving carving = {std::max<size_t>((capacity + 1) / 2, 1), groups};
  if (!take_blocks(here, size_class, carving)) return {};
  const size_t filled = carving.filled == 1
                            ? spread_over_lines(heap::kClasses[size_class].bytes, groups)
                            : carving.filled;
  return Batch::link(size_class, {groups, filled});
}

// A program that hovers at the edge of a full list would move that list back and forth on every
// call. Half a list ends that. Splitting walks the list, so long ones wait for more evidence.
bool is_hovering(const Here& here, SizeClass size_class, Batch batch, size_t capacity) {
  if (here.cache == nullptr || here.cache->reversals[size_class].get() % 2 == 0) return false;
  const size_t reversals = here.cache->reversals[size_class].get() / 2;
  const bool hovering = reversals >= capacity / 32;
  here.cache->reversals[size_class].set(hovering ? 0 : 2 * reversals + 2);
  return hovering && batch.count() > 2 && batch.count() + 1 >= capacity;
}

// The last two frees are a sample of the batch. A CPU that only frees has thieves waiting for its
// batches, in whatever order.
Charge charge_for(const PrivateCache& cache, SizeClass size_class, Batch batch, const void* block) {
  if (heap::kClasses[size_class].bytes > kMaxOrderedBytes) return Charge::kFull;
  if (address_of(block) - batch.first() + kNearBytes <= 2 * kNearBytes) return Charge::kQuarter;
  return cache.refilled[size_class].get() ? Charge::kScrambled : Charge::kFull;
}

// Keeps all of the batch but its first block.
[[gnu::always_inline]] inline void* unpack(const Here& here, Tag tag, Batch batch,
                                           size_t capacity) {
  if (is_hovering(here, heap::class_of(tag), batch, capacity))
    put_batch(here.site, tag, batch.split());
  if (here.cache != nullptr) here.cache->refilled[heap::class_of(tag)].set(true);
  void* block = batch.pop();
  batch = batch.with_capacity(capacity);
  here.install(tag, batch);
  // What comes back is not empty if another thread got in between, if we have changed CPU, or if
  // the list missed because its first link is damaged.
  if (!batch.empty()) [[unlikely]] {
    Batch(batch).pop();
    put_batch(here.site, tag, batch);
  }
  return block;
}

}  // namespace

// The own head, other shards' tails, the victims, then the spans.
void* refill(SizeClass size_class) {
  const Here here;
  const Tag tag = heap::make_tag(here.site.node, size_class);
  const size_t capacity = here.next_capacity(tag);
  Batch batch = get_batch(here.site, size_class);
  if (batch.empty() && size_class < heap::kSmallEnd) batch = carve(here, size_class, capacity);
  return batch.empty() ? nullptr : unpack(here, tag, batch, capacity);
}

void* refill_zeroed(SizeClass size_class) {
  const Here here;
  const size_t bytes = heap::kClasses[size_class].bytes;
  const Tag tag = heap::make_tag(here.site.node, size_class);
  if (const Batch batch = get_batch(here.site, size_class); !batch.empty()) {
    return std::memset(unpack(here, tag, batch, here.next_capacity(tag)), 0, bytes);
  }
  heap::BlockGroup group{};
  heap::Carving carving = {1, {&group, 1}, true};
  if (!take_blocks(here, size_class, carving)) return nullptr;
  const uintptr_t block = group.base + std::countr_zero(group.mask) * bytes;
  heap::clear(block, bytes);
  heap::touch(block, bytes);
  return pointer_to(block);
}

// The full list moves on as one batch, and `block` starts the next.
void spill(Tag tag, void* block) {
  const SizeClass size_class = heap::class_of(tag);
  const PrivateCache* cache_before = thread_cache;
  const Here here;
  // Without a cache, the thread's last free went straight to the span.
  if (thread_cache != cache_before && size_class < heap::kSmallEnd &&
      heap::domain_at(address_of(block)).spans[size_class].is_free(address_of(block))) {
    report_misuse("double free", block);
  }
  const size_t capacity = here.next_capacity(tag);
  Batch batch(0, 0, std::max<size_t>(capacity, 1));
  batch.push(block);
  if (here.cache == nullptr) return batch.return_to_heap(size_class);
  if (capacity != 0 && here.install(tag, batch)) {
    if (batch.empty()) return;
    if (batch.first() == address_of(block)) report_misuse("double free", block);
    here.cache->reversals[size_class].set(here.cache->reversals[size_class].get() | 1);
  }
  put_batch(here.site, tag, batch, charge_for(*here.cache, size_class, batch, block));
}

}  // namespace poolalloc::cache
