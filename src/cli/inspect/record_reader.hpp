// Reads what stats/record.hpp describes from another process, which may be damaged or hostile:
// whatever it holds, these end soon, and return values that are safe to add up and to print.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <type_traits>
#include <vector>

#include "cli/inspect/image.hpp"
#include "stats/record.hpp"

namespace poolalloc::cli {

using RecordCopy = stats::RecordOf<std::type_identity_t>;

struct OtherAllocator : Unreadable {
  OtherAllocator()
      : Unreadable("does not run on poolalloc; start it with 'poolalloc run -- COMMAND'") {}
};

// Where the command may write: both lie in private, writable memory of the process.
struct RecordPlace {
  uint64_t record;
  uint64_t gate;
};

// All of these throw Unreadable.

RecordPlace find_record(const Memory& memory, const std::vector<Mapping>& mappings,
                        Allowance& allowance);

RecordCopy read_record(const Memory& memory, uint64_t record);

// All zeros if nothing has been published.
stats::Snapshot read_snapshot(const Memory& memory, uint64_t record);

struct Site {
  uint64_t live_blocks;
  uint64_t live_bytes;
  uint64_t allocated_blocks;
  uint64_t allocated_bytes;
  std::shared_ptr<const std::vector<uint64_t>> stack;  // return addresses, innermost first
};

using Sites = std::map<uint64_t, Site>;  // by address

// A site never goes away or changes its stack, so those that are `known` from an earlier reading
// cost nothing more.
Sites read_sites(const Memory& memory, uint64_t record, const Sites& known, Allowance& allowance);

}  // namespace poolalloc::cli
