// For tables that a process without a profile must not pay for, even under mlockall.
#pragma once

#include <atomic>

#include "os/metadata.hpp"

namespace poolalloc::profile {

// All zero bits must be an empty Table. Null if memory has run out.
template <typename Table>
Table* made_on_first_use() {
  // Acquire and release hand over the zeroed memory.
  static constinit std::atomic<Table*> the_table{nullptr};
  Table* table = the_table.load(std::memory_order_acquire);
  if (table != nullptr) return table;
  auto* made = static_cast<Table*>(os::allocate_metadata(sizeof(Table)));
  if (made == nullptr ||
      the_table.compare_exchange_strong(table, made, std::memory_order_acq_rel)) {
    return made;
  }
  os::free_metadata(made, sizeof(Table));
  return table;
}

}  // namespace poolalloc::profile
