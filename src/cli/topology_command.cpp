#include "cli/topology_command.hpp"

#include <unistd.h>

#include <cstdio>
#include <string>
#include <vector>

#include "base/options.hpp"
#include "cli/failure.hpp"
#include "topology/table.hpp"

namespace poolalloc::cli {
namespace {

using topology::Source;
using topology::Table;

constexpr char kHelp[] = R"(Usage: poolalloc topology [--json]

Shows the shards, NUMA nodes and steal order that a threaded program would get here.

  --json      print JSON
  -h, --help  print this help

To preview another machine, set HWLOC_SYNTHETIC or HWLOC_XMLFILE:
  HWLOC_SYNTHETIC="pack:2 numa:1 l3:2 core:4 pu:2" poolalloc topology
)";

using Numbers = std::vector<unsigned>;

std::vector<Numbers> cpus_by_shard(const Table& table) {
  std::vector<Numbers> cpus(table.shards.size());
  for (unsigned id = 0; id < table.cpus.size(); ++id) {
    if (table.cpus[id].usable) cpus[table.cpus[id].shard].push_back(id);
  }
  return cpus;
}

std::span<const pool::ShardRange> steal_order(const topology::ShardEntry& shard) {
  return {shard.ranges, shard.range_count};
}

template <typename Items, typename Format>
std::string join(const Items& items, const char* separator, Format format) {
  std::string text;
  for (const auto& item : items) text.append(text.empty() ? "" : separator).append(format(item));
  return text;
}

std::string number_text(unsigned number) { return std::to_string(number); }

std::string range_text(pool::ShardRange range) {
  const unsigned last = range.end - 1;
  return last == range.begin ? number_text(last)
                             : number_text(range.begin) + "-" + number_text(last);
}

std::string range_json(pool::ShardRange range) {
  return std::string("[") + number_text(range.begin) + ", " + number_text(range.end - 1) + "]";
}

// The reasons are the library's own phrases, and need no escaping.
std::string string_json(const char* text) {
  return text == nullptr ? "null" : '"' + std::string(text) + '"';
}

const char* source_name(Source source) {
  if (source == Source::kHwloc) return "hwloc";
  return source == Source::kPretended ? "pretended" : "kernel";
}

// Null if the node's memory is bound.
const char* unbound_reason(const Table& table, unsigned node) {
  if (table.binding(node) != os::kNoNode) return nullptr;
  if (table.origin.unbound_reason != nullptr) return table.origin.unbound_reason;
  if (table.nodes.size() == 1) return "there is only one node";
  return table.nodes[node].id == os::kNoNode ? "it stands for several nodes"
                                             : "it has no memory that the process may use";
}

void print_text(const Table& table) {
  std::printf("source  %s", source_name(table.origin.source));
  if (table.origin.fallback_reason != nullptr) std::printf(" (%s)", table.origin.fallback_reason);
  std::printf("\nshards  %zu\nnodes   %zu\n", table.shards.size(), table.nodes.size());

  std::printf("\n%-6s%-13s%-11s%s\n", "node", "kernel node", "shards", "memory");
  for (unsigned index = 0; index < table.nodes.size(); ++index) {
    const topology::NodeEntry& node = table.nodes[index];
    const char* reason = unbound_reason(table, index);
    std::printf("%-6u%-13s%-11s%s%s\n", index,
                node.id == os::kNoNode ? "-" : number_text(node.id).c_str(),
                range_text(node.shards).c_str(),
                reason == nullptr ? "bound" : "not bound: ", reason == nullptr ? "" : reason);
  }

  std::printf("\n%-7s%-6s%-11s%s\n", "shard", "node", "CPUs", "steals within, nearest first");
  const std::vector<Numbers> cpus = cpus_by_shard(table);
  for (unsigned index = 0; index < table.shards.size(); ++index) {
    const topology::ShardEntry& shard = table.shards[index];
    std::printf("%-7u%-6u%-10s %s\n", index, shard.node,
                join(cpus[index], ",", number_text).c_str(),
                join(steal_order(shard), ", ", range_text).c_str());
  }
}

void print_json(const Table& table) {
  std::printf("{\n  \"source\": \"%s\",\n  \"fallback_reason\": %s,\n",
              source_name(table.origin.source), string_json(table.origin.fallback_reason).c_str());
  std::printf("  \"shards\": %zu,\n  \"nodes\": %zu,\n  \"node_list\": [", table.shards.size(),
              table.nodes.size());
  for (unsigned index = 0; index < table.nodes.size(); ++index) {
    const os::NodeId id = table.nodes[index].id;
    std::printf("%s\n    {\"node\": %u, \"kernel_node\": %s, \"bound\": %s}", index == 0 ? "" : ",",
                index, id == os::kNoNode ? "null" : number_text(id).c_str(),
                table.binding(index) == os::kNoNode ? "false" : "true");
  }
  std::printf("\n  ],\n  \"shard_list\": [");
  const std::vector<Numbers> cpus = cpus_by_shard(table);
  for (unsigned index = 0; index < table.shards.size(); ++index) {
    const topology::ShardEntry& shard = table.shards[index];
    std::printf("%s\n    {\"shard\": %u, \"node\": %u, \"cpus\": [%s], \"steal_order\": [%s]}",
                index == 0 ? "" : ",", index, shard.node,
                join(cpus[index], ", ", number_text).c_str(),
                join(steal_order(shard), ", ", range_json).c_str());
  }
  std::printf("\n  ]\n}\n");
}

}  // namespace

int topology_command(std::span<char* const> arguments) {
  bool json = false;
  for (const std::string word : arguments) {
    if (word == "-h" || word == "--help") {
      std::fputs(kHelp, stdout);
      return 0;
    }
    if (word != "--json") {
      const char* kind = word.starts_with('-') ? "unknown option '" : "unexpected argument '";
      throw Failure(kWrongUsage, kind + word + "'");
    }
    json = true;
  }

  options = parse_options(environ, STDERR_FILENO);
  topology::load();
  const Table& table = topology::current_table();
  if (table.origin.source == Source::kSingleThread) throw Failure(1, "out of memory");
  (json ? print_json : print_text)(table);
  return 0;
}

}  // namespace poolalloc::cli
