#include "stats/json.hpp"

#include <span>
#include <string_view>

namespace poolalloc::stats {
namespace {

void write_string_or_null(Text& json, std::string_view reason) {
  if (reason.empty()) {
    json << "null";
  } else {
    json << "\"" << reason << "\"";
  }
}

void write_nodes(Text& json, std::span<const Snapshot::Node> nodes) {
  json << ",\n  \"nodes\": [";
  for (const auto& node : nodes) {
    json << (&node == nodes.data() ? "" : ",") << "\n    {\"node\": ";
    node.node < 0 ? json << "-1" : json << static_cast<uint64_t>(node.node);
    json << ", \"in_use\": " << node.in_use << ", \"cached\": " << node.cached
         << ", \"resident\": " << node.resident << "}";
  }
  json << "\n  ]";
}

void write_classes(Text& json, std::span<const Snapshot::Class> classes) {
  json << ",\n  \"classes\": [";
  for (const auto& size_class : classes) {
    json << (&size_class == classes.data() ? "" : ",")
         << "\n    {\"block_size\": " << size_class.block_size
         << ", \"in_use\": " << size_class.in_use << ", \"cached\": " << size_class.cached << "}";
  }
  json << "\n  ]";
}

}  // namespace

void write_json_members(Text& json, const Snapshot& snapshot) {
  json << "\n  \"version\": \"" << snapshot.version << "\",\n  \"mode\": \"" << snapshot.mode()
       << "\",\n  \"mode_reason\": ";
  write_string_or_null(json, snapshot.no_rseq_reason);

  const auto field = [&json](std::string_view name, uint64_t value) {
    json << ",\n  \"" << name << "\": " << value;
  };
  field("in_use", snapshot.in_use);
  field("cached", snapshot.cached);
  field("resident", snapshot.resident);
  field("returned", snapshot.returned);
  field("peak", snapshot.peak);
  field("mapped", snapshot.mapped);
  field("limit", snapshot.limit);
  field("epochs", snapshot.epochs);
  field("cached_blocks", snapshot.cached_blocks);
  field("gaps", snapshot.gaps);
  field("free_pages", snapshot.free_pages);
  field("metadata", snapshot.metadata);

  const Snapshot::Batches& batches = snapshot.batches;
  json << ",\n  \"batches\": {\"head\": " << batches.head << ", \"stolen\": " << batches.stolen
       << ", \"victim\": " << batches.victim << ", \"spans\": " << batches.spans << "}";

  json << ",\n  \"topology\": {\"source\": \"" << snapshot.topology_source
       << "\", \"fallback_reason\": ";
  write_string_or_null(json, snapshot.fallback_reason);
  json << ", \"shards\": " << snapshot.topology_shards << ", \"nodes\": " << snapshot.topology_nodes
       << "}";

  write_nodes(json, {snapshot.nodes, snapshot.node_count});
  write_classes(json, {snapshot.classes, snapshot.class_count});
}

}  // namespace poolalloc::stats
