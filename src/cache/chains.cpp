#include "cache/chains.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "cache/placement.hpp"
#include "cache/thread_state.hpp"
#include "pool/sharded_pool.hpp"

namespace poolalloc::cache {
namespace {

constinit pool::ShardedPool<uint64_t, heap::kClassEnd> chains;

// A batch in a chain needs no room, and says in those bits whom it was charged to.
struct Entry {
  static constexpr int kOrderedShift = 8;
  static constexpr int kShardShift = 9;
  static_assert(pool::kMaxShards << kShardShift <= os::rseq::kLinkCheckMask);

  static Entry of(Batch batch, uint32_t shard, bool ordered) {
    return {batch.first() << os::rseq::kAddressShift | shard << kShardShift |
            (ordered ? 1U : 0U) << kOrderedShift | batch.count()};
  }
  size_t count() const { return word & Batch::kMaxCapacity; }
  bool is_ordered() const { return (word >> kOrderedShift) % 2 != 0; }
  uint32_t shard() const { return (word & os::rseq::kLinkCheckMask) >> kShardShift; }
  Batch batch() const {
    return {(word & ~os::rseq::kLinkCheckMask) >> os::rseq::kAddressShift, count(), count()};
  }
  ptrdiff_t charge(SizeClass size_class) const {
    const size_t bytes = count() * heap::kClasses[size_class].bytes;
    return static_cast<ptrdiff_t>(is_ordered() ? bytes / policy::kOrderedChargeShare : bytes);
  }

  uint64_t word;
};

// The total counts only whole steps of each shard's account. A steady stream of batches, taken as
// fast as they come, thus touches no line that all CPUs share; and empty chains count for nothing.
constexpr ptrdiff_t kStepBytes = 128 * kKiB;
struct alignas(kLineBytes) Account {
  std::atomic<ptrdiff_t> bytes{0};
};
constinit Account total;
constinit Account accounts[256];

std::atomic<ptrdiff_t>& account_of(uint32_t shard) {
  return accounts[shard % std::size(accounts)].bytes;
}

void add_to_account(uint32_t shard, ptrdiff_t bytes) {
  const ptrdiff_t before = account_of(shard).fetch_add(bytes, std::memory_order_relaxed);
  if (const ptrdiff_t steps = (before + bytes) / kStepBytes - before / kStepBytes) {
    total.bytes.fetch_add(steps * kStepBytes, std::memory_order_relaxed);
  }
}

Batch redeem(Entry entry, SizeClass size_class) {
  add_to_account(entry.shard(), -entry.charge(size_class));
  return entry.batch();
}

// Tells a fork in a signal handler that the interrupted code may hold a pin or a grace period.
class InsidePool {
 public:
  InsidePool() {
    ++depth_;
    std::atomic_signal_fence(std::memory_order_seq_cst);
  }
  ~InsidePool() {
    std::atomic_signal_fence(std::memory_order_seq_cst);
    --depth_;
  }
  InsidePool(const InsidePool&) = delete;
  InsidePool& operator=(const InsidePool&) = delete;

  static bool now() { return depth_ != 0; }

 private:
  static inline constinit thread_local int depth_ = 0;
};

// A thread that keeps changing node has no placement to lose, and leaves batches everywhere.
bool may_leave_node(uint32_t node) {
  ThreadState& thread = thread_state;
  if (const uint32_t epoch = heap::current_epoch.get(); thread.moves_epoch != epoch) {
    thread.moves_epoch = epoch;
    thread.moves = std::min(thread.moves / 2, 2 * policy::kWanderingMoves);
  }
  if (std::exchange(thread.node, node) != node) ++thread.moves;
  return thread.moves >= policy::kWanderingMoves || is_lent_abroad(chain_bytes());
}

}  // namespace

Batch get_batch(const Location& location, SizeClass size_class) {
  const InsidePool inside;
  uint64_t word = chains.get(location.shard, size_class, location.entry->steal_order());
  if (word == 0 && node_count() != 1 && may_leave_node(location.node)) {
    constexpr pool::ShardRange kWholeMachine[] = {{0, pool::kMaxShards}};
    word = chains.get(location.shard, size_class, kWholeMachine);
  }
  return word != 0 ? redeem({word}, size_class) : Batch();
}

void put_batch(const Location& location, Tag tag, Batch batch, Charge kind) {
  POOLALLOC_ASSERT(!batch.empty() && heap::class_of(tag) != 0);
  const SizeClass size_class = heap::class_of(tag);
  const uint32_t node = heap::node_of(tag);
  const pool::ShardRange shards = shards_of(node);
  const uint32_t shard = node == location.node
                             ? location.shard
                             : shards.begin + location.shard % (shards.end - shards.begin);
  const Entry entry = Entry::of(batch, shard, kind == Charge::kOrdered);
  const ptrdiff_t charge = entry.charge(size_class);
  const ptrdiff_t held = total.bytes.load(std::memory_order_relaxed) +
                         account_of(shard).load(std::memory_order_relaxed) % kStepBytes;
  const bool victim = kind == Charge::kVictim;
  if (!heap::is_closed(tag) &&
      (victim || std::cmp_less_equal(held + charge, budget.chain_bytes()))) {
    size_t limit = UINT32_MAX;  // of batches
    if (kind == Charge::kOrdered)
      limit = policy::kOrderedChainBytes / (batch.count() * heap::class_bytes(tag));
    if (kind == Charge::kScrambled) limit = (policy::kSortedListBlocks - 1) / batch.count();
    const InsidePool inside;
    if (limit != 0 && chains.put(shard, size_class, entry.word, limit, shards, victim)) {
      return add_to_account(shard, charge);
    }
  }
  if (!heap::is_closed(tag) && kind != Charge::kScrambled)
    thread_state.overflowed_blocks += batch.count();
  batch.return_to_heap(size_class);
}

// Many CPUs have short lists, whose batches must not cost a lock each.
size_t drop_victims(SizeClass size_class) {
  if (!chains.may_hold(size_class)) return 0;
  const InsidePool inside;
  Batch batches[policy::kListBlocks];
  size_t count = 0;
  size_t blocks = 0;
  size_t work = 0;
  const auto gather = [&](uint64_t word) {
    const Entry entry = {word};
    blocks += entry.count();
    work += entry.count() * (entry.is_ordered() ? policy::kLookWork : policy::kMissWork);
    batches[count++] = redeem(entry, size_class);
  };
  while (blocks < std::size(batches) && chains.drop_victims(size_class, gather, 1) != 0) {
  }
  Batch::return_to_heap(size_class, {batches, count});
  return work;
}

bool rotate_chains(SizeClass size_class) {
  if (!chains.may_hold(size_class)) return false;
  chains.rotate(size_class);
  return true;
}

void drop_chains(SizeClass size_class) {
  const InsidePool inside;
  chains.drain(size_class,
               [&](uint64_t word) { redeem({word}, size_class).return_to_heap(size_class); });
}

bool collect_rings(uint32_t shard, bool all) {
  const InsidePool inside;
  return chains.collect_rings(shard, all ? 0 : policy::kKeptRingSlots);
}

size_t chain_bytes() { return std::max<ptrdiff_t>(total.bytes.load(std::memory_order_relaxed), 0); }

void for_each_chained(SizeClass size_class, void (*visit)(void*, uint32_t, Batch), void* context) {
  if (!chains.may_hold(size_class)) return;
  const InsidePool inside;
  chains.for_each(size_class,
                  [&](uint64_t word) { visit(context, Entry{word}.shard(), Entry{word}.batch()); });
}

pool::Counters chain_counters() { return chains.counters(); }

void reset_chains_after_fork() {
  // A pin that stays taken then only sends its shard's batches elsewhere.
  if (!InsidePool::now()) chains.reset_after_fork();
}

}  // namespace poolalloc::cache
