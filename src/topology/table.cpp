// Rare code: see preload/rare_code.ld.
#include "topology/table.hpp"

#include <algorithm>
#include <new>

#include "base/bits.hpp"

namespace poolalloc::topology {
namespace {

// How many neighbours are folded into one, on a machine beyond the table's limits.
struct Sharing {
  uint32_t nodes = 1;
  uint32_t cpus = 1;
};

struct Counts {
  uint32_t nodes = 0;
  uint32_t shards = 0;
};

// Numbers the usable CPUs' nodes and shards in order, and calls visit(cpu, node, shard) for each.
template <typename Visitor>
Counts assign(std::span<const Cpu> cpus, Sharing sharing, Visitor visit) {
  Counts counts;
  const Cpu* previous = nullptr;
  uint32_t machine_nodes = 0;
  uint32_t cpus_on_node = 0;
  for (const Cpu& cpu : cpus) {
    if (!cpu.usable) continue;
    const bool next_machine_node = previous == nullptr || previous->node != cpu.node;
    if (next_machine_node && machine_nodes++ % sharing.nodes == 0) {
      ++counts.nodes;
      cpus_on_node = 0;
    }
    if (cpus_on_node++ % sharing.cpus == 0) ++counts.shards;
    visit(cpu, counts.nodes - 1, counts.shards - 1);
    previous = &cpu;
  }
  return counts;
}

Counts count(std::span<const Cpu> cpus, Sharing sharing) {
  return assign(cpus, sharing, [](const Cpu&, uint32_t, uint32_t) {});
}

// Widens a range around `shard`, each time to the smallest part of the machine that holds more.
void order_steals(ShardEntry* shards, uint16_t shard, pool::ShardRange node) {
  const auto depth_across = [&](uint16_t border) {
    return border == node.begin || border == node.end ? -1 : int{shards[border].shared_depth};
  };
  ShardEntry& entry = shards[shard];
  pool::ShardRange range = {shard, static_cast<uint16_t>(shard + 1)};
  while (entry.range_count < kMaxStealRanges - 1) {
    const int depth = std::max({depth_across(range.begin), depth_across(range.end), 0});
    while (depth_across(range.begin) >= depth) --range.begin;
    while (depth_across(range.end) >= depth) ++range.end;
    if (range.begin == node.begin && range.end == node.end) break;
    entry.ranges[entry.range_count++] = range;
  }
  entry.ranges[entry.range_count++] = node;
}

// A CPU that is offline or outside the cpuset today borrows a shard, on its own node if that has
// any.
void lend_shards(std::span<const Cpu> cpus, const Table& table, CpuEntry* entries) {
  for (size_t id = 0; id < table.cpus.size(); ++id) {
    if (!entries[id].usable) entries[id].shard = id % table.shards.size();
  }
  uint32_t turn = 0;
  for (const Cpu& cpu : cpus) {
    if (entries[cpu.id].usable) continue;
    const auto home = std::find_if(table.nodes.begin(), table.nodes.end(),
                                   [&](const NodeEntry& node) { return node.id == cpu.node; });
    if (home == table.nodes.end()) continue;
    entries[cpu.id].shard = home->shards.begin + turn++ % (home->shards.end - home->shards.begin);
  }
}

size_t table_bytes(size_t cpu_ids, size_t shards, size_t nodes) {
  return align_up(sizeof(Table) + cpu_ids * sizeof(CpuEntry) + shards * sizeof(ShardEntry) +
                      nodes * sizeof(NodeEntry),
                  os::page_size());
}

}  // namespace

Table* build_table(std::span<const Cpu> cpus, Origin origin) {
  Sharing sharing;
  Counts counts = count(cpus, sharing);
  if (counts.shards == 0) return nullptr;
  sharing.nodes = divide_up(counts.nodes, kMaxNodes);
  while ((counts = count(cpus, sharing)).shards > pool::kMaxShards) ++sharing.cpus;
  size_t cpu_ids = 0;
  for (const Cpu& cpu : cpus) cpu_ids = std::max<size_t>(cpu_ids, cpu.id + 1);

  const uintptr_t start = os::map(table_bytes(cpu_ids, counts.shards, counts.nodes));
  if (start == 0) return nullptr;
  auto* entries = pointer_to<CpuEntry>(start + sizeof(Table));
  auto* shards = pointer_to<ShardEntry>(address_of(entries + cpu_ids));
  auto* nodes = pointer_to<NodeEntry>(address_of(shards + counts.shards));
  auto* table = new (pointer_to(start))
      Table{origin, {entries, cpu_ids}, {shards, counts.shards}, {nodes, counts.nodes}};

  assign(cpus, sharing, [&](const Cpu& cpu, uint8_t node, uint16_t shard) {
    entries[cpu.id] = {shard, true};
    NodeEntry& home = nodes[node];
    if (home.shards.end == 0) home = {{shard, shard}, cpu.node, cpu.node_has_memory};
    if (home.id != cpu.node) home = {home.shards, os::kNoNode, false};
    if (home.shards.end == shard) {
      ++home.shards.end;
      shards[shard].node = node;
      shards[shard].shared_depth = cpu.shared_depth;
      const bool joins = shard != home.shards.begin && !cpu.new_cache &&
                         shards[shard - 1].domain + kMaxDomainShards > shard;
      shards[shard].domain = joins ? shards[shard - 1].domain : shard;
    }
  });
  for (uint32_t shard = 0; shard < counts.shards; ++shard) {
    order_steals(shards, shard, nodes[shards[shard].node].shards);
  }
  lend_shards(cpus, *table, entries);
  return table;
}

void destroy_table(Table* table) {
  os::unmap(address_of(table),
            table_bytes(table->cpus.size(), table->shards.size(), table->nodes.size()));
}

Table* build_kernel_table(const char* fallback_reason) {
  Machine machine;
  add_kernel_cpus(machine);
  return build_table(machine.cpus(), {Source::kKernel, fallback_reason, nullptr});
}

}  // namespace poolalloc::topology
