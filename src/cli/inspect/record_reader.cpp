#include "cli/inspect/record_reader.hpp"

#include <algorithm>
#include <span>
#include <string>

#include "base/bits.hpp"

namespace poolalloc::cli {
namespace {

using stats::Snapshot;

// More than any machine holds, and so little that all sites together cannot overflow.
constexpr uint64_t kMostLiveBytes = uint64_t{1} << 45;
constexpr size_t kMostSites = size_t{1} << 18;
// Totals only grow, so they get all the room that a signed difference allows.
constexpr uint64_t kMostTotal = uint64_t{1} << 60;
constexpr int kSnapshotTries = 100;

Unreadable damaged() { return Unreadable("has poolalloc, but what it publishes is damaged"); }

template <typename Struct>
Struct require(const std::optional<Struct>& value) {
  if (!value) throw damaged();
  return *value;
}

bool is_writable(const std::vector<Mapping>& mappings, uint64_t address, size_t size) {
  const auto holds = [&](uint64_t byte) {
    return std::ranges::any_of(mappings, [&](const Mapping& mapping) {
      return mapping.writable && mapping.start <= byte && byte < mapping.end;
    });
  };
  return address % sizeof(uint64_t) == 0 && holds(address) && holds(address + size - 1);
}

// The library writes only plain words here, so there is nothing to keep by escaping.
void clean(std::span<char> text) {
  text.back() = '\0';
  for (char& c : text) {
    if (c != '\0' && (c < ' ' || c > '~' || c == '"' || c == '\\')) c = '?';
  }
}

void bound(uint64_t most, std::initializer_list<uint64_t*> values) {
  for (uint64_t* value : values) *value = std::min(*value, most);
}

Snapshot checked(Snapshot s) {
  if (s.node_count > Snapshot::kMaxNodes || s.class_count > Snapshot::kMaxClasses) throw damaged();
  clean(s.version);
  clean(s.no_rseq_reason);
  clean(s.topology_source);
  clean(s.fallback_reason);
  bound(kMostLiveBytes, {&s.in_use, &s.cached, &s.cached_blocks, &s.gaps, &s.free_pages,
                         &s.metadata, &s.resident, &s.peak});
  bound(kMostTotal, {&s.batches.head, &s.batches.stolen, &s.batches.victim, &s.batches.spans});
  for (Snapshot::Class& size_class : std::span(s.classes, s.class_count)) {
    if (size_class.block_size == 0) throw damaged();
    bound(kMostLiveBytes, {&size_class.block_size, &size_class.in_use, &size_class.cached});
  }
  return s;
}

}  // namespace

RecordPlace find_record(const Memory& memory, const std::vector<Mapping>& mappings) {
  std::optional<RecordPlace> found;
  std::string problem = "does not run on poolalloc; start it with 'poolalloc run -- COMMAND'";
  for (const Module& module : find_modules(memory, mappings)) {
    if (module.record_version == stats::kRecordVersion) {
      const auto record = memory.get<RecordCopy>(module.record_address);
      if (!record || record->magic != stats::kRecordMagic ||
          !is_writable(mappings, module.record_address, sizeof *record) ||
          !is_writable(mappings, address_of(record->gate), sizeof *record->gate)) {
        problem = "has poolalloc, but what it publishes is damaged or not yet set up";
        continue;
      }
      // Of two copies of the library, take the one that is in use.
      if (!found || record->published != 0)
        found = {module.record_address, address_of(record->gate)};
      if (record->published != 0) break;
    } else if (module.record_version != 0) {
      problem = "publishes its figures in version " + std::to_string(module.record_version) +
                ", and this command reads version " + std::to_string(stats::kRecordVersion) +
                "; use the command that came with its library";
    } else if (module.name().starts_with("libpoolalloc")) {
      problem = "runs on a poolalloc that is too old to be inspected; restart it on this one";
    }
  }
  if (!found) throw Unreadable(problem);
  return *found;
}

RecordCopy read_record(const Memory& memory, uint64_t record) {
  const RecordCopy copy = require(memory.get<RecordCopy>(record));
  if (copy.magic != stats::kRecordMagic) throw damaged();
  return copy;
}

Snapshot read_snapshot(const Memory& memory, uint64_t record) {
  for (int tries = 0; tries < kSnapshotTries; ++tries) {
    const RecordCopy before = read_record(memory, record);
    if (before.published == 0) return {};
    // The fields of one read are in no order, so a first count may show before its address.
    const auto snapshot = memory.get<Snapshot>(address_of(before.snapshots) +
                                               before.published % 2 * sizeof(Snapshot));
    if (snapshot && read_record(memory, record).published == before.published) {
      return checked(*snapshot);
    }
  }
  throw damaged();
}

Sites read_sites(const Memory& memory, uint64_t record) {
  Sites sites;
  for (uint64_t address = address_of(read_record(memory, record).newest_site); address != 0;) {
    const auto header = require(memory.get<stats::SiteRecord>(address));
    if (header.depth > stats::SiteRecord::kMaxDepth || sites.size() == kMostSites ||
        sites.contains(address)) {
      throw damaged();
    }
    Site& site = sites[address];
    site = {header.live_blocks, header.live_bytes, header.allocated_blocks, header.allocated_bytes,
            std::vector<uint64_t>(header.depth)};
    bound(kMostLiveBytes, {&site.live_blocks, &site.live_bytes});
    bound(kMostTotal, {&site.allocated_blocks, &site.allocated_bytes});
    const size_t bytes = header.depth * sizeof(uint64_t);
    if (bytes != 0 && !memory.read(address + sizeof header, site.stack.data(), bytes)) {
      throw damaged();
    }
    address = header.older;
  }
  return sites;
}

}  // namespace poolalloc::cli
