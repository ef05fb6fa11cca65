// A snapshot as JSON, for the library and the command alike.
#pragma once

#include "base/text.hpp"
#include "stats/snapshot.hpp"

namespace poolalloc::stats {

// The members of an object, without its braces. The snapshot's strings must need no escaping.
void write_json_members(Text& json, const Snapshot& snapshot);

}  // namespace poolalloc::stats
