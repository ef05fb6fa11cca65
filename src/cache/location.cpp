#include "cache/location.hpp"

#include "cache/fast_path.hpp"
#include "cache/policy.hpp"
#include "heap/usage.hpp"

namespace poolalloc::cache {
namespace {

struct Node {
  std::atomic<heap::Domain*> first_domain;  // null stands for the heap's first
  Relaxed<pool::ShardRange> shards;         // none until the topology is adopted
};
constinit Node nodes[heap::kMaxNodes] = {};
constinit std::atomic<uint32_t> adopted_nodes{1};

// By the domain's first shard. Release and acquire hand over the domain.
constinit std::atomic<heap::Domain*> own_domains[pool::kMaxShards] = {};

heap::Domain& first_domain_of(uint32_t node) {
  heap::Domain* seen = nodes[node].first_domain.load(std::memory_order_acquire);
  heap::Domain& first = seen != nullptr ? *seen : heap::domain(0);
  if (!first.frozen.get()) return first;
  heap::Domain* added = heap::add_domain(node, first.binding());
  if (added == nullptr) {
    heap::freeze_domains(false);
    return first;
  }
  return nodes[node].first_domain.compare_exchange_strong(seen, added) ? *added : *seen;
}

}  // namespace

uint32_t current_cpu() {
  const int32_t cpu = os::rseq::current_cpu(fast_path.area);
  return cpu >= 0 ? cpu : os::libc_has_threads() ? os::ask_cpu() : 0;
}

heap::Domain& domain_of(const Location& location) {
  std::atomic<heap::Domain*>& own = own_domains[location.entry->domain];
  heap::Domain* seen = own.load(std::memory_order_acquire);
  if (seen != nullptr && !seen->frozen.get()) return *seen;
  const pool::ShardRange shards = nodes[location.node].shards.get();
  heap::Domain* domain = &first_domain_of(location.node);
  if (location.entry->domain == shards.begin || shards.end == 0 ||
      heap::usage.resident() < heap::domain_count() * policy::kHeapBytesPerDomain) {
    return *domain;
  }
  // One thread adds it; the others go on with the first meanwhile, and for good if that fails.
  if (own.compare_exchange_strong(seen, domain, std::memory_order_acq_rel)) {
    if (heap::Domain* added = heap::add_domain(location.node, domain->binding())) domain = added;
    own.store(domain, std::memory_order_release);
  }
  return *domain;
}

pool::ShardRange shards_of(uint32_t node) {
  const pool::ShardRange shards = nodes[node].shards.get();
  return shards.end != 0 ? shards : pool::ShardRange{0, pool::kMaxShards};
}

uint32_t node_count() { return adopted_nodes.load(std::memory_order_acquire); }

void adopt_nodes() {
  const topology::Table& table = topology::current_table();
  const auto count = static_cast<uint32_t>(table.nodes.size());
  const int32_t cpu = os::rseq::current_cpu(fast_path.area);
  const uint32_t home = count == 1 ? 0 : location_of(cpu >= 0 ? cpu : os::ask_cpu()).entry->node;
  first_domain_of(0).bind(table.binding(home));
  nodes[0].shards.set(table.nodes[home].shards);
  // Short of memory, the remaining nodes stay with the first.
  for (uint32_t node = 1; node < count; ++node) {
    const uint32_t index = (home + node) % count;
    heap::Domain* domain = heap::add_domain(node, table.binding(index));
    if (domain == nullptr) return;
    nodes[node].first_domain.store(domain, std::memory_order_release);
    nodes[node].shards.set(table.nodes[index].shards);
    adopted_nodes.store(node + 1, std::memory_order_release);
    detail::heap_nodes[index].store(node, std::memory_order_release);
  }
}

}  // namespace poolalloc::cache
