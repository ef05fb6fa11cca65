#include "cache/shared.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "pool/sharded_pool.hpp"

namespace poolalloc::cache {
namespace {

constinit pool::ShardedPool<uint64_t, heap::kClassEnd> chains;

// A batch in a chain needs no room, and says in those bits whom it was charged to.
struct Entry {
  static constexpr int kCheapShift = 8;
  static constexpr int kShardShift = 9;
  static_assert(pool::kMaxShards << kShardShift <= os::rseq::kLinkCheckMask);

  static Entry of(Batch batch, uint32_t shard, bool cheap) {
    return {batch.first() << os::rseq::kAddressShift | shard << kShardShift |
            (cheap ? 1U : 0U) << kCheapShift | batch.count()};
  }
  size_t count() const { return word & Batch::kMaxCapacity; }
  uint32_t shard() const { return (word & os::rseq::kLinkCheckMask) >> kShardShift; }
  Batch batch() const {
    return {(word & ~os::rseq::kLinkCheckMask) >> os::rseq::kAddressShift, count(), count()};
  }
  ptrdiff_t charge(SizeClass size_class) const {
    return static_cast<ptrdiff_t>(count() * heap::kClasses[size_class].bytes >>
                                  2 * (word >> kCheapShift & 1));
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
  constexpr uint32_t kMovesOfAWanderer = 4;
  if (const uint32_t epoch = heap::current_epoch.get(); travels.epoch != epoch) {
    travels = {epoch, travels.node, std::min(travels.moves, 4 * kMovesOfAWanderer) / 2};
  }
  if (std::exchange(travels.node, node) != node) ++travels.moves;
  return travels.moves >= kMovesOfAWanderer || heap::is_lent_abroad(chain_bytes());
}

auto to_heap(SizeClass size_class) {
  return [size_class](uint64_t word) { redeem({word}, size_class).return_to_heap(size_class); };
}

}  // namespace

Batch get_batch(const Site& site, SizeClass size_class) {
  const InsidePool inside;
  uint64_t word = chains.get(site.shard, size_class, site.entry->steal_order());
  if (word == 0 && node_count() != 1 && may_leave_node(site.node)) {
    constexpr pool::ShardRange kWholeMachine[] = {{0, pool::kMaxShards}};
    word = chains.get(site.shard, size_class, kWholeMachine);
  }
  return word != 0 ? redeem({word}, size_class) : Batch();
}

void put_batch(const Site& site, Tag tag, Batch batch, Charge kind) {
  const SizeClass size_class = heap::class_of(tag);
  const uint32_t node = heap::node_of(tag);
  const pool::ShardRange shards = shards_of(node);
  const uint32_t shard =
      node == site.node ? site.shard : shards.begin + site.shard % (shards.end - shards.begin);
  const Entry entry = Entry::of(batch, shard, kind == Charge::kQuarter);
  const ptrdiff_t charge = entry.charge(size_class);
  const ptrdiff_t held = total.bytes.load(std::memory_order_relaxed) +
                         account_of(shard).load(std::memory_order_relaxed) % kStepBytes;
  const size_t most = budget.chain_bytes() / 3 * (kind == Charge::kWithLists ? 5 : 3);
  if (!heap::is_closed(tag) && held + charge <= static_cast<ptrdiff_t>(most)) {
    uint32_t limit = UINT32_MAX;
    if (kind == Charge::kQuarter || kind == Charge::kScrambled) {
      limit = (kind == Charge::kQuarter ? 8 : 1) * kMiB / (batch.count() * heap::class_bytes(tag));
    }
    const InsidePool inside;
    if (chains.put(shard, size_class, entry.word, limit, shards))
      return add_to_account(shard, charge);
  }
  if (!heap::is_closed(tag)) overflowed_blocks += batch.count();
  batch.return_to_heap(size_class);
}

bool age_chains() {
  const InsidePool inside;
  bool any_victims = false;
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    if (!chains.may_hold(c)) continue;
    chains.drop_victims(c, to_heap(c));
    chains.rotate(c);
    any_victims |= chains.may_hold(c);
  }
  return any_victims;
}

void drop_chains(SizeClass size_class) {
  const InsidePool inside;
  if (chains.may_hold(size_class)) chains.drain(size_class, to_heap(size_class));
}

void collect_rings() {
  const InsidePool inside;
  chains.collect_rings();
}

size_t chain_bytes() { return std::max<ptrdiff_t>(total.bytes.load(std::memory_order_relaxed), 0); }

void for_each_chained(SizeClass size_class, void (*visit)(void*, uint32_t, Batch), void* context) {
  if (!chains.may_hold(size_class)) return;
  const InsidePool inside;
  chains.for_each(size_class,
                  [&](uint64_t word) { visit(context, Entry{word}.shard(), Entry{word}.batch()); });
}

size_t chained_blocks(SizeClass size_class) {
  size_t blocks = 0;
  for_each_chained(
      size_class,
      [](void* sum, uint32_t, Batch batch) { *static_cast<size_t*>(sum) += batch.count(); },
      &blocks);
  return blocks;
}

pool::Counters chain_counters() { return chains.counters(); }

void reset_chains_after_fork() {
  // A pin that stays taken then only sends its shard's batches elsewhere.
  if (!InsidePool::now()) chains.reset_after_fork();
}

}  // namespace poolalloc::cache
