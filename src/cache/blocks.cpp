// The miss paths: refill and spill.
#include "cache/blocks.hpp"

#include <cstring>

#include "cache/aging.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/home.hpp"
#include "cache/shared.hpp"
#include "cache/thread_cache.hpp"
#include "heap/block.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

// Blocks this close together are as good as neighbours to the processor's prefetcher.
constexpr size_t kNearBytes = 512;

// Bigger blocks hardly share cache lines with their neighbours.
constexpr size_t kMaxLineSharingBytes = kKiB;

// Where the calling thread was a moment ago. It may have moved since, which costs only locality.
struct Here {
  bool exchange(Tag tag, Batch& batch) const {
    if (cache == nullptr) return false;
    return per_cpu ? exchange_on_cpu(tag, batch) : exchange_on_thread(*cache, tag, batch);
  }

  // Requires a cache.
  Reserve& reserve(SizeClass size_class) const {
    return (per_cpu ? home.cache : cache)->habits.reserve(size_class);
  }

  PrivateCache* cache;  // may be null
  bool per_cpu;
  Site site;
  Home home = Home::find(site, per_cpu ? cache : nullptr);
};

Site site_without_rseq() { return site_of(os::single_threaded() ? 0 : os::ask_cpu()); }

Here locate() {
  if (const int32_t cpu = os::rseq::current_cpu(fast_path.area); cpu >= 0) [[likely]] {
    PrivateCache* cache = attached_cache(cpu);
    if (cache == nullptr) [[unlikely]]
      cache = attach(cpu);
    return {cache, true, site_of(cpu)};
  }
  const Here here = {ensure_thread_cache(), false, site_without_rseq()};
  if (here.cache != nullptr && here.site.arena < here.cache->arenas) {
    here.cache->home = heap::make_tag(here.site.arena, 0);
  }
  return here;
}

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

// `tag` changes if the memory has to come from another node.
Batch carve(const Here& here, Tag& tag) {
  const SizeClass size_class = heap::class_of(tag);
  PrivateCache* cache = here.cache;
  const size_t wanted = cache != nullptr ? cache->habits.next_carve(size_class) : 1;
  // CPUs that want few big blocks make do with one span between them.
  const size_t bytes = heap::kClasses[size_class].bytes;
  const bool own_spans = bytes <= kMaxLineSharingBytes || (wanted + 1) * bytes > heap::kPageBytes;
  heap::BlockGroup groups[32];
  size_t filled = 0;
  with_room_for(0, heap::arena_of(tag), [&](uint32_t index, heap::Growth growth) {
    tag = heap::make_tag(index, size_class);
    filled = heap::arena(index).take_blocks(tag, own_spans ? here.home.site.shard : 0, wanted,
                                            growth, groups);
    return filled != 0;
  });
  if (filled == 0) return {};
  if (cache != nullptr) {
    cache->span_batches.add(1);
  } else {
    uncached_span_batches.fetch_add(1, std::memory_order_relaxed);
  }
  if (filled == 1) filled = spread_over_lines(bytes, groups);
  return Batch::link(size_class, {groups, filled});
}

// Blocks that were stolen long ago, or came with a thread, would share lines with their old
// neighbours for ever. The first two are a sample of the batch. Only blocks in hand will do: the
// span of one that is on a list may be gone at any moment.
bool should_go_home(const Here& here, SizeClass size_class, Batch batch) {
  Reserve& reserve = here.reserve(size_class);
  if (os::single_threaded() || !reserve.self_sufficient() ||
      heap::kClasses[size_class].bytes > kMaxLineSharingBytes) {
    return false;
  }
  const uint32_t stripe = heap::stripe_at(address_of(batch.pop()));
  return reserve.is_stray(stripe == heap::stripe_of(here.home.site.shard)) ||
         (!batch.empty() && heap::stripe_at(batch.first()) != stripe);
}

// An empty batch if no cache has one.
Batch find_batch(const Here& here, SizeClass size_class) {
  if (here.cache == nullptr) return get_batch(here.site, size_class);
  Reserve& reserve = here.reserve(size_class);
  // Also if it is to hold none: it may have been filled before that was decided.
  Batch batch = os::single_threaded() ? Batch() : take_reserve(here.home.site, size_class);
  if (batch.empty()) {
    batch = pop_head(here.site, size_class);
    reserve.note_head(!batch.empty(), class_limits[size_class].ordered_batches);
  }
  const bool own = !batch.empty();
  if (!own) batch = get_batch(here.site, size_class);
  if (!batch.empty()) reserve.note_source(own);
  return batch;
}

// To the reserve, the own head or the spans. `limit` is how many batches the first two may hold.
void pass_on(const Here& here, Tag tag, Batch batch, uint32_t limit) {
  if (here.cache != nullptr && !os::single_threaded() && heap::arena_of(tag) == here.site.arena) {
    Reserve& reserve = here.reserve(heap::class_of(tag));
    const uint32_t reserved = std::min(reserve.batches(), limit);
    if (put_reserve(here.home.site, tag, batch, reserved)) return;
    reserve.note_given(class_limits[heap::class_of(tag)].ordered_batches);
    limit -= reserved;
  }
  if (!put_batch(here.site, tag, batch, limit)) batch.return_to_spans(tag);
}

}  // namespace

// The private list was empty. Try the reserve, the own head, other shards' tails, the victims, then
// the spans.
void* refill(SizeClass size_class) {
  const Here here = locate();
  Tag tag = heap::make_tag(here.site.arena, size_class);
  const uint32_t limit = class_limits[size_class].chain_batches;
  Batch batch = find_batch(here, size_class);
  if (batch.empty()) {
    batch = carve(here, tag);
    if (batch.empty()) return nullptr;
  } else if (here.cache != nullptr && here.cache->habits.is_hovering(size_class) &&
             batch.count(size_class) > 2 && batch.room() <= 1) {
    pass_on(here, tag, batch.split(size_class), limit);
  }
  if (here.cache != nullptr) {
    here.cache->habits.note_refill(size_class);
    here.reserve(size_class).note_refill();
  }
  void* block = batch.pop();
  // What comes back is not empty if another thread got in between, or we have changed CPU.
  here.exchange(tag, batch);
  if (!batch.empty()) pass_on(here, tag, batch, limit);
  return block;
}

// The private list was full. It moves on as one batch, and `block` starts the next.
void spill(Tag tag, void* block) {
  const SizeClass size_class = heap::class_of(tag);
  const PrivateCache* cache_before = thread_cache;
  const Here here = locate();
  // Without a cache, the thread's last free went straight to the span.
  if (thread_cache != cache_before &&
      heap::arena(heap::arena_of(tag)).is_free(tag, address_of(block))) {
    report_misuse("double free", block);
  }
  Batch batch = Batch::with_room(size_class);
  batch.push(block);
  if (!here.exchange(tag, batch)) return batch.return_to_spans(tag);
  if (batch.empty()) return;
  if (batch.first() == address_of(block)) report_misuse("double free", block);
  // The last two frees are a sample of the batch.
  const bool ordered = address_of(block) - batch.first() + kNearBytes <= 2 * kNearBytes;
  const uint32_t limit = here.cache->habits.note_spill(size_class, ordered);
  pass_on(here, tag, batch, should_go_home(here, size_class, batch) ? 0 : limit);
}

void* allocate(size_t size, size_t alignment, bool zeroed) {
  if (size > heap::kMaxSmallBytes || alignment > heap::kPageBytes) {
    return allocate_own_pages(size, alignment, zeroed);
  }
  // Spans start on a page, so a class whose size is a multiple of the alignment keeps it.
  const SizeClass size_class = heap::class_for(align_up(std::max<size_t>(size, 1), alignment));
  void* block = nullptr;
  if (!pop_any(size_class, block)) block = refill(size_class);
  return zeroed && block != nullptr ? std::memset(block, 0, size) : block;
}

void* allocate_large(const heap::LargeRequest& request) {
  if (request.bytes > heap::kMaxRequestBytes || request.alignment > heap::kMaxRequestBytes) {
    return nullptr;
  }
  Site home{};
  if (!os::single_threaded() || heap::arena_count() > 1) {
    const int32_t cpu = os::rseq::current_cpu(fast_path.area);
    home = Home::find(cpu >= 0 ? site_of(cpu) : site_without_rseq(), nullptr).site;
  }
  heap::LargeRequest whole = request;
  whole.bytes = align_up(request.bytes, heap::kPageBytes);
  whole.spare += whole.bytes - request.bytes;
  void* block = nullptr;
  with_room_for(request.bytes, home.arena, [&](uint32_t arena, heap::Growth growth) {
    block = heap::allocate_large(arena, whole, growth, home.shard);
    return block != nullptr;
  });
  return block;
}

void* resize_large(void* block, size_t size) {
  const size_t before = heap::usage.resident();
  void* resized = heap::resize_large(block, size);
  if (heap::usage.resident() >= before + heap::kChunkBytes) {
    age();
    heap::offset_growth();
  }
  return resized;
}

size_t usable_size_for(size_t size, size_t alignment) {
  if (size > heap::kMaxRequestBytes || alignment > heap::kMaxRequestBytes) return 0;
  size = std::max<size_t>(size, 1);
  if (size > heap::kMaxSmallBytes || alignment > heap::kPageBytes) {
    const size_t least = alignment > heap::kChunkBytes ? heap::kMinDirectBytes : 0;
    return align_up(std::max(size, least), heap::kPageBytes);
  }
  return heap::kClasses[heap::class_for(align_up(size, alignment))].bytes;
}

bool resize_in_place(void* block, size_t size) {
  const uintptr_t start = address_of(block);
  heap::Chunk& chunk = heap::chunk_at(start);
  size = usable_size_for(size, heap::kMinAlignment);
  if (chunk.owner.get() != nullptr) {
    heap::Span& span = heap::span_at(start);
    if (!chunk.owner.get()->resize(span, size / heap::kPageBytes)) return false;
    span.requested = size;
    return true;
  }
  // A mapping shrinks where it is, but might move to grow.
  if (size < heap::kMinDirectBytes || size > heap::find_block(block).size) return false;
  chunk.direct_requested.set(size);
  return heap::resize_direct(chunk, size) != nullptr;
}

void deallocate(void* block) {
  const Tag tag = heap::tag_at(address_of(block));
  if (tag == 0) return heap::free_large(block);
  if (!push_any(tag, block)) spill(tag, block);
}

}  // namespace poolalloc::cache
