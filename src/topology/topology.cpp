#include "topology/topology.hpp"

#include <atomic>

#include "base/options.hpp"
#include "topology/table.hpp"

namespace poolalloc::topology {
namespace {

constexpr ShardEntry kOnlyShard = {
    .node = 0, .range_count = 1, .shared_depth = 0, .ranges = {{0, 1}}};
constexpr NodeEntry kOnlyNode = {.shards = {0, 1}, .id = os::kNoNode, .bindable = false};
constexpr Table kSingleThreadTable = {
    {Source::kSingleThread, nullptr, nullptr}, {}, {&kOnlyShard, 1}, {&kOnlyNode, 1}};

// Null until the process has a second thread. Release and acquire hand over the table's contents.
constinit std::atomic<const Table*> published{nullptr};

}  // namespace

const Table& current_table() {
  const Table* table = published.load(std::memory_order_acquire);
  return table != nullptr ? *table : kSingleThreadTable;
}

void publish(const Table& table) { published.store(&table, std::memory_order_release); }

Placement place(uint32_t cpu) { return current_table().place(cpu); }

Summary summary() {
  const Table& table = current_table();
  return {table.origin.source, table.origin.fallback_reason,
          static_cast<uint32_t>(table.shards.size()), static_cast<uint32_t>(table.nodes.size())};
}

os::NodeId binding(uint32_t node) { return current_table().binding(node); }

void ensure_per_cpu() {
  const Table* seen = published.load(std::memory_order_acquire);
  if (seen != nullptr) return;
  Table* table = build_kernel_table(options.topology ? "the start of threads was not seen"
                                                     : "POOLALLOC_TOPOLOGY is off");
  if (table != nullptr &&
      !published.compare_exchange_strong(seen, table, std::memory_order_acq_rel)) {
    destroy_table(table);
  }
}

}  // namespace poolalloc::topology
