#include "stats/stats.hpp"

#include <span>
#include <string_view>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "stats/census.hpp"
#include "stats/json.hpp"
#include "stats/snapshot.hpp"

namespace poolalloc::stats {
namespace {

Snapshot current_snapshot() {
  Snapshot snapshot{};
  Census scratch;
  take_snapshot(snapshot, scratch);
  return snapshot;
}

void write_reason(Text& text, std::string_view reason) {
  if (!reason.empty()) text << " (" << reason << ")";
}

void write_summary(Text& text, const Snapshot& now) {
  text << "poolalloc " << now.version << " (pid " << static_cast<uint64_t>(system_call(SYS_getpid))
       << "): mode " << now.mode();
  write_reason(text, now.no_rseq_reason);

  text << "\nmemory: in use " << Bytes{now.in_use} << ", cached " << Bytes{now.cached}
       << ", resident " << Bytes{now.resident} << ", peak " << Bytes{now.peak} << ", returned "
       << Bytes{now.returned};

  text << "\ncached: blocks in caches " << Bytes{now.cached_blocks} << ", gaps between live blocks "
       << Bytes{now.gaps} << ", free pages " << Bytes{now.free_pages};

  text << "\nbatches: head " << now.batches.head << ", stolen " << now.batches.stolen << ", victim "
       << now.batches.victim << ", spans " << now.batches.spans;

  text << "\ntopology: shards " << now.topology_shards << ", nodes " << now.topology_nodes
       << ", source " << now.topology_source;
  write_reason(text, now.fallback_reason);

  text << "\nreclaimer: epochs " << now.epochs << ", thread "
       << (now.thread_running != 0 ? "running" : "not running") << ", limit ";
  (now.limit != 0 ? text << Bytes{now.limit} : text << "none") << "\n";
}

}  // namespace

void print_summary(int descriptor) {
  Text text(descriptor);
  write_summary(text, current_snapshot());
}

void write_stats_text(Text& text) {
  const Snapshot now = current_snapshot();
  write_summary(text, now);

  for (const auto& node : std::span(now.nodes, now.node_count)) {
    text << "node ";
    node.node < 0 ? text << "any" : text << static_cast<uint64_t>(node.node);
    text << ": in use " << Bytes{node.in_use} << ", cached " << Bytes{node.cached} << ", resident "
         << Bytes{node.resident} << "\n";
  }
  uint64_t in_classes = 0;
  for (const auto& size_class : std::span(now.classes, now.class_count)) {
    if (size_class.in_use == 0 && size_class.cached == 0) continue;
    in_classes += size_class.in_use;
    text << "size " << size_class.block_size << ": in use " << Bytes{size_class.in_use}
         << ", cached " << Bytes{size_class.cached} << "\n";
  }
  text << "whole pages: in use " << Bytes{minus_or_zero(now.in_use, in_classes)} << ", cached "
       << Bytes{now.free_pages} << "\n";
}

void write_stats_json(Text& json) {
  json << "{";
  write_json_members(json, current_snapshot());
  json << "\n}\n";
}

}  // namespace poolalloc::stats
