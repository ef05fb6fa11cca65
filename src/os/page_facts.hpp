// What the kernel tells about huge pages and about our own pages. All of it reads files.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include "os/file.hpp"

namespace poolalloc::os {

struct HugePageSettings {
  bool full_size;      // pages of 2 MiB are allowed on request
  bool smaller_sizes;  // so are some between those and the base page
};
// Nothing if the kernel does not tell. `root` is put before every path, for tests.
std::optional<HugePageSettings> read_huge_page_settings(const char* root = "");

// The process's page tables. They tell about pages without touching them.
class PageTables {
 public:
  struct Counts {
    size_t own;     // resident, and mapped by no other process
    size_t shared;  // resident, but shared since a fork, or the kernel's page of zeros
  };

  // False for a process that has changed its ids or is confined, and without /proc.
  bool readable() const { return file_.error() == 0; }

  // Counts the pages in the range, but stops soon after more than `most_missing` were not its own.
  Counts count(uintptr_t start, size_t bytes, size_t most_missing) const;

 private:
  File file_{"/proc/thread-self/pagemap"};
};

}  // namespace poolalloc::os
