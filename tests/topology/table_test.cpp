#include "topology/table.hpp"

#include <gtest/gtest.h>

#include <vector>

namespace poolalloc::topology {
namespace {

constexpr Origin kReal = {Source::kHwloc, nullptr, nullptr};

Cpu usable(int id, int node, int shared_depth = 0) {
  return {static_cast<uint16_t>(id), static_cast<int16_t>(node), static_cast<uint8_t>(shared_depth),
          true, true};
}

Cpu unusable(int id, int node) {
  Cpu cpu = usable(id, node);
  cpu.usable = false;
  return cpu;
}

std::vector<Cpu> grid(int nodes, int cpus_per_node) {
  std::vector<Cpu> cpus;
  for (int id = 0; id < nodes * cpus_per_node; ++id) cpus.push_back(usable(id, id / cpus_per_node));
  return cpus;
}

// Begin and end of each range in turn.
std::vector<int> steal_order(const Table& table, uint32_t cpu) {
  std::vector<int> bounds;
  for (const auto range : table.place(cpu).steal_order) {
    bounds.insert(bounds.end(), {range.begin, range.end});
  }
  return bounds;
}

TEST(TopologyTable, UnevenCoresGetTheirOwnStealOrder) {
  // A core with two threads, then three cores that share a cache, then one more core.
  const Cpu cpus[] = {usable(0, 0),    usable(1, 0, 3), usable(2, 0, 1),
                      usable(3, 0, 2), usable(4, 0, 2), usable(5, 0, 0)};
  const Table& table = *build_table(cpus, kReal);
  EXPECT_EQ(steal_order(table, 1), (std::vector{0, 2, 0, 5, 0, 6}));
  EXPECT_EQ(steal_order(table, 4), (std::vector{2, 5, 0, 5, 0, 6}));
  EXPECT_EQ(steal_order(table, 5), (std::vector{0, 6}));
}

TEST(TopologyTable, StealOrderEndsAtTheNodeEvenIfACacheSpansNodes) {
  const Cpu cpus[] = {usable(0, 0), usable(1, 0, 2), usable(2, 1, 2), usable(3, 1, 2)};
  EXPECT_EQ(steal_order(*build_table(cpus, kReal), 2), (std::vector{2, 4}));
}

TEST(TopologyTable, AVeryDeepMachineKeepsItsNearestRangesAndTheNode) {
  std::vector<Cpu> cpus;
  for (int id = 0; id < 20; ++id) cpus.push_back(usable(id, 0, 20 - id));
  EXPECT_EQ(steal_order(*build_table(cpus, kReal), 0),
            (std::vector{0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0, 7, 0, 20}));
}

TEST(TopologyTable, BindsOnlyNodesWithMemoryAndOnlyIfThereAreSeveral) {
  Cpu cpus[] = {usable(0, 4), usable(1, 7), usable(2, 9)};
  cpus[1].node_has_memory = false;
  const Table& table = *build_table(cpus, kReal);
  EXPECT_EQ(table.binding(0), 4);
  EXPECT_EQ(table.binding(1), os::kNoNode);
  EXPECT_EQ(table.binding(2), 9);
  EXPECT_EQ(table.binding(3), os::kNoNode);
  EXPECT_EQ(build_table(cpus, {Source::kHwloc, nullptr, "a policy"})->binding(0), os::kNoNode);
  EXPECT_EQ(build_table(grid(1, 4), kReal)->binding(0), os::kNoNode);
}

TEST(TopologyTable, LateCpusBorrowAShardOnTheirOwnNode) {
  const Cpu cpus[] = {usable(0, 0), usable(64, 1), unusable(2, 1), unusable(3, 0), unusable(5, 2)};
  const Table& table = *build_table(cpus, kReal);
  ASSERT_EQ(table.shards.size(), 2U);
  ASSERT_EQ(table.nodes.size(), 2U);
  EXPECT_EQ(table.place(2).node, 1U);
  EXPECT_EQ(table.place(3).node, 0U);
  for (const uint32_t id : {1U, 5U, 65U, 100000U, UINT32_MAX}) EXPECT_LT(table.place(id).shard, 2U);
}

TEST(TopologyTable, TooManyCpusShareShardsWithinTheirNode) {
  const Table& table = *build_table(grid(3, 683), kReal);
  EXPECT_EQ(table.shards.size(), 3U * 228);
  for (uint32_t cpu = 0; cpu < 3 * 683; ++cpu) {
    ASSERT_EQ(table.place(cpu).node, cpu / 683);
    ASSERT_EQ(table.place(cpu).shard, cpu / 683 * 228 + cpu % 683 / 3);
  }
}

TEST(TopologyTable, TooManyNodesAreMergedAndNotBound) {
  EXPECT_EQ(build_table(grid(kMaxNodes, 2), kReal)->binding(kMaxNodes - 1), int{kMaxNodes - 1});
  const Table& table = *build_table(grid(kMaxNodes + 1, 2), kReal);
  EXPECT_EQ(table.nodes.size(), 32U);
  EXPECT_EQ(table.shards.size(), 128U);
  EXPECT_EQ(steal_order(table, 127), (std::vector{124, 128}));
  EXPECT_EQ(table.binding(31), os::kNoNode);
}

TEST(TopologyTable, NeedsAUsableCpu) {
  const Cpu cpus[] = {unusable(0, 0)};
  EXPECT_EQ(build_table(cpus, kReal), nullptr);
}

}  // namespace
}  // namespace poolalloc::topology
