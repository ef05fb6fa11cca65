#include "stats/stats.hpp"

#include <string_view>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "reclaim/reclaimer.hpp"
#include "stats/census.hpp"
#include "topology/topology.hpp"

namespace poolalloc::stats {
namespace {

std::string_view mode_name(const Census& census) {
  return census.no_rseq_reason == nullptr ? "rseq" : "thread-cache";
}

std::string_view source_name(topology::Source source) {
  switch (source) {
    case topology::Source::kSingleThread:
      return "single-thread";
    case topology::Source::kKernel:
      return "kernel";
    case topology::Source::kHwloc:
      return "hwloc";
    case topology::Source::kPretended:
      return "pretended";
  }
  return {};
}

void write_reason(Text& text, const char* reason) {
  if (reason != nullptr) text << " (" << reason << ")";
}

void write_summary(Text& text, const Census& census) {
  text << "poolalloc " POOLALLOC_VERSION " (pid " << static_cast<uint64_t>(system_call(SYS_getpid))
       << "): mode " << mode_name(census);
  write_reason(text, census.no_rseq_reason);

  text << "\nmemory: in use " << Bytes{census.in_use} << ", cached " << Bytes{census.cached}
       << ", resident " << Bytes{census.resident} << ", peak " << Bytes{census.peak}
       << ", returned " << Bytes{census.returned};

  text << "\nbatches: head " << census.batches.head << ", stolen " << census.batches.stolen
       << ", victim " << census.batches.victim << ", spans " << census.batches.spans;

  const topology::Summary layout = topology::summary();
  text << "\ntopology: shards " << layout.shards << ", nodes " << layout.nodes << ", source "
       << source_name(layout.source);
  write_reason(text, layout.fallback_reason);

  text << "\nreclaimer: epochs " << reclaim::epochs() << ", thread "
       << (reclaim::thread_running() ? "running" : "not running") << ", limit ";
  if (const size_t limit = reclaim::memory_limit(); limit != 0) {
    text << Bytes{limit} << "\n";
  } else {
    text << "none\n";
  }
}

// The reasons are the library's own words, with nothing in them to escape.
void write_json_reason(Text& json, const char* reason) {
  if (reason == nullptr) {
    json << "null";
  } else {
    json << "\"" << reason << "\"";
  }
}

void write_node_number(Text& text, int64_t node, std::string_view unbound) {
  if (node < 0) {
    text << unbound;
  } else {
    text << static_cast<uint64_t>(node);
  }
}

}  // namespace

void print_summary(int descriptor) {
  Census census{};
  take_census(census);
  Text text(descriptor);
  write_summary(text, census);
}

void write_stats_text(Text& text) {
  Census census{};
  take_census(census);
  write_summary(text, census);

  for (size_t index = 0; index < census.node_count; ++index) {
    const auto& node = census.nodes[index];
    text << "node ";
    write_node_number(text, node.node, "any");
    text << ": in use " << Bytes{node.in_use} << ", cached " << Bytes{node.cached} << ", resident "
         << Bytes{node.resident} << "\n";
  }
  uint64_t in_classes = 0;
  for (const auto& size_class : census.classes) {
    if (size_class.in_use == 0 && size_class.cached == 0) continue;
    in_classes += size_class.in_use;
    text << "size " << size_class.block_size << ": in use " << Bytes{size_class.in_use}
         << ", cached " << Bytes{size_class.cached} << "\n";
  }
  text << "whole pages: in use " << Bytes{excess(census.in_use, in_classes)} << ", cached "
       << Bytes{census.free_page_bytes} << "\n";
}

void write_stats_json(Text& json) {
  Census census{};
  take_census(census);

  json << "{\n  \"version\": \"" POOLALLOC_VERSION "\",\n  \"mode\": \"" << mode_name(census)
       << "\",\n  \"mode_reason\": ";
  write_json_reason(json, census.no_rseq_reason);

  const auto field = [&json](std::string_view name, uint64_t value) {
    json << ",\n  \"" << name << "\": " << value;
  };
  field("in_use", census.in_use);
  field("cached", census.cached);
  field("resident", census.resident);
  field("returned", census.returned);
  field("peak", census.peak);
  field("mapped", census.mapped);
  field("limit", reclaim::memory_limit());
  field("epochs", reclaim::epochs());

  json << ",\n  \"batches\": {\"head\": " << census.batches.head
       << ", \"stolen\": " << census.batches.stolen << ", \"victim\": " << census.batches.victim
       << ", \"spans\": " << census.batches.spans << "}";

  const topology::Summary layout = topology::summary();
  json << ",\n  \"topology\": {\"source\": \"" << source_name(layout.source)
       << "\", \"fallback_reason\": ";
  write_json_reason(json, layout.fallback_reason);
  json << ", \"shards\": " << layout.shards << ", \"nodes\": " << layout.nodes << "}";

  json << ",\n  \"nodes\": [";
  for (size_t index = 0; index < census.node_count; ++index) {
    const auto& node = census.nodes[index];
    json << (index == 0 ? "" : ",") << "\n    {\"node\": ";
    write_node_number(json, node.node, "-1");
    json << ", \"in_use\": " << node.in_use << ", \"cached\": " << node.cached
         << ", \"resident\": " << node.resident << "}";
  }
  json << "\n  ],\n  \"classes\": [";
  for (const auto& size_class : census.classes) {
    json << (&size_class == census.classes ? "" : ",")
         << "\n    {\"block_size\": " << size_class.block_size
         << ", \"in_use\": " << size_class.in_use << ", \"cached\": " << size_class.cached << "}";
  }
  json << "\n  ]\n}\n";
}

}  // namespace poolalloc::stats
