#include "cli/inspect/record_reader.hpp"

#include <algorithm>
#include <span>
#include <string>

#include "base/bits.hpp"

namespace poolalloc::cli {
namespace {

using stats::Snapshot;

// More than any machine holds, and so little that all sites together cannot overflow.
constexpr uint64_t kMostLiveBytes = uint64_t{1} << 44;
static_assert(Allowance::kBytes / Allowance::kPerItem <= (uint64_t{1} << 63) / kMostLiveBytes);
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
    const auto found = std::ranges::upper_bound(mappings, byte, {}, &Mapping::end);
    return found != mappings.end() && found->writable && found->start <= byte && byte < found->end;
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

std::shared_ptr<const std::vector<uint64_t>> read_stack(const Memory& memory, uint64_t site,
                                                        size_t depth, Allowance& allowance) {
  const size_t bytes = depth * sizeof(uint64_t);
  allowance.spend_on_item(bytes);
  const auto stack = std::make_shared<std::vector<uint64_t>>(depth);
  if (bytes != 0 && !memory.read(site + sizeof(stats::SiteRecord), stack->data(), bytes)) {
    throw damaged();
  }
  return stack;
}

}  // namespace

RecordPlace find_record(const Memory& memory, const std::vector<Mapping>& mappings,
                        Allowance& allowance) {
  std::optional<RecordPlace> found;
  std::string problem;
  for (const Module& module : find_modules(memory, mappings, allowance)) {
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
  if (!found && problem.empty()) throw OtherAllocator();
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

Sites read_sites(const Memory& memory, uint64_t record, const Sites& known, Allowance& allowance) {
  Sites sites;
  for (uint64_t address = address_of(read_record(memory, record).newest_site); address != 0;) {
    const auto header = require(memory.get<stats::SiteRecord>(address));
    if (header.depth > stats::SiteRecord::kMaxDepth || sites.contains(address)) throw damaged();
    const auto old = known.find(address);
    Site& site = sites[address];
    site = {header.live_blocks, header.live_bytes, header.allocated_blocks, header.allocated_bytes,
            old != known.end() ? old->second.stack
                               : read_stack(memory, address, header.depth, allowance)};
    bound(kMostLiveBytes, {&site.live_blocks, &site.live_bytes});
    bound(kMostTotal, {&site.allocated_blocks, &site.allocated_bytes});
    address = header.older;
  }
  return sites;
}

}  // namespace poolalloc::cli
