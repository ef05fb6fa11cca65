#include "cache/site.hpp"

#include "cache/fast_path.hpp"
#include "heap/usage.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

// A domain costs a few mebibytes in spans and chunks that are partly used.
constexpr size_t kHeapBytesPerDomain = 48 * kMiB;

struct Node {
  heap::Domain* first_domain;        // null for node 0
  Relaxed<pool::ShardRange> shards;  // none until the topology is adopted
};
constinit Node nodes[heap::kMaxNodes] = {};
constinit std::atomic<uint32_t> adopted_nodes{1};

// By the domain's first shard. Release and acquire hand over the domain.
constinit std::atomic<heap::Domain*> own_domains[pool::kMaxShards] = {};

}  // namespace

Site current_site() {
  const int32_t cpu = os::rseq::current_cpu(fast_path.area);
  return site_of(cpu >= 0 ? cpu : os::glibc_has_threads() ? os::ask_cpu() : 0);
}

heap::Domain& domain_of(const Site& site) {
  std::atomic<heap::Domain*>& own = own_domains[site.entry->domain];
  if (heap::Domain* domain = own.load(std::memory_order_acquire)) return *domain;
  const Node& node = nodes[site.node];
  heap::Domain* domain = site.node == 0 ? &heap::domain(0) : node.first_domain;
  if (site.entry->domain == node.shards.get().begin || node.shards.get().end == 0 ||
      heap::usage.resident() < heap::domain_count() * kHeapBytesPerDomain) {
    return *domain;
  }
  // One thread adds it; the others go on with the first meanwhile, and for good if that fails.
  heap::Domain* none = nullptr;
  if (own.compare_exchange_strong(none, domain, std::memory_order_acq_rel)) {
    if (heap::Domain* added = heap::add_domain(site.node, domain->binding())) domain = added;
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
  const uint32_t home = count == 1 ? 0 : site_of(cpu >= 0 ? cpu : os::ask_cpu()).entry->node;
  heap::domain(0).bind(table.binding(home));
  nodes[0].shards.set(table.nodes[home].shards);
  // Short of memory, the remaining nodes stay with the first.
  for (uint32_t node = 1; node < count; ++node) {
    const uint32_t index = (home + node) % count;
    heap::Domain* domain = heap::add_domain(node, table.binding(index));
    if (domain == nullptr) return;
    nodes[node].first_domain = domain;
    nodes[node].shards.set(table.nodes[index].shards);
    adopted_nodes.store(node + 1, std::memory_order_release);
    detail::heap_nodes[index].store(node, std::memory_order_release);
  }
}

}  // namespace poolalloc::cache
