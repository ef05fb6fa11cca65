#include "profile/sites.hpp"

#include <algorithm>
#include <new>

#include "os/metadata.hpp"

namespace poolalloc::profile {
namespace {

constexpr size_t kChainBits = 14;

// Recursive code can produce new stacks for ever. Past kDetailedSites, a new stack is cut to its
// innermost frames, of which the program has only so many.
constexpr size_t kDetailedSites = 65536;
constexpr size_t kShortStack = 4;

struct Table {
  // Stored with release and loaded with acquire, which publishes a site's stack and link.
  std::atomic<Site*> chains[size_t{1} << kChainBits];
  std::atomic<size_t> sites;  // relaxed: only a rough bound
};

// Made on first use, so that a process without a profile does not pay for it even under mlockall.
constinit std::atomic<Table*> the_table{nullptr};

Table* get_table() {
  // Acquire and release hand over the zeroed memory.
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

std::atomic<Site*>& chain_of(Table& table, std::span<const uintptr_t> stack) {
  uint64_t hash = 0;
  for (const uintptr_t frame : stack) hash = (hash + frame) * 0x9e3779b97f4a7c15U;
  return table.chains[hash >> (64 - kChainBits)];
}

Site* look_up(Table& table, std::span<const uintptr_t> stack) {
  Site* site = chain_of(table, stack).load(std::memory_order_acquire);
  while (site != nullptr && !std::ranges::equal(site->stack, stack)) site = site->next;
  return site;
}

// Two threads may both add a stack. That is harmless, as pprof sums equal stacks.
Site* add(Table& table, std::span<const uintptr_t> stack) {
  void* memory = os::allocate_metadata(sizeof(Site) + stack.size_bytes());
  if (memory == nullptr) return nullptr;
  auto* site = new (memory) Site;
  auto* frames = reinterpret_cast<uintptr_t*>(site + 1);
  std::ranges::copy(stack, frames);
  site->stack = {frames, stack.size()};
  std::atomic<Site*>& chain = chain_of(table, stack);
  while (!chain.compare_exchange_weak(site->next, site, std::memory_order_acq_rel)) {
  }
  table.sites.fetch_add(1, std::memory_order_relaxed);
  return site;
}

template <typename Visit>
void for_each_site(Visit visit) {
  const Table* table = the_table.load(std::memory_order_acquire);
  if (table == nullptr) return;
  for (const std::atomic<Site*>& chain : table->chains) {
    for (Site* site = chain.load(std::memory_order_acquire); site != nullptr; site = site->next) {
      visit(*site);
    }
  }
}

void print_amounts(Text& out, const Site& site) {
  for (const Tally* tally : {&site.live, &site.allocated}) {
    Amount amount = tally->read();
    // Another thread may be between the two counters, and pprof rejects bytes without blocks.
    if (amount.blocks == 0) amount.bytes = 0;
    out << amount.blocks << ": " << amount.bytes << (tally == &site.live ? " [" : "] @");
  }
}

}  // namespace

Site* find_site(std::span<const uintptr_t> stack) {
  Table* table = get_table();
  if (table == nullptr) return nullptr;
  Site* site = look_up(*table, stack);
  if (site == nullptr && table->sites.load(std::memory_order_relaxed) >= kDetailedSites) {
    stack = stack.first(std::min(stack.size(), kShortStack));
    site = look_up(*table, stack);
  }
  return site != nullptr ? site : add(*table, stack);
}

void print_sites(Text& out) {
  Site total;
  for_each_site([&](const Site& site) {
    total.live.add(site.live.read());
    total.allocated.add(site.allocated.read());
  });
  out << "heap profile: ";
  print_amounts(out, total);
  // This label says that the figures are final. Under "heap_v2" pprof would scale each line by its
  // mean block size, which is wrong for a site that allocates several sizes.
  out << " heapprofile\n";
  for_each_site([&](const Site& site) {
    print_amounts(out, site);
    for (const uintptr_t frame : site.stack) out << " " << Hex{frame};
    out << "\n";
  });
}

}  // namespace poolalloc::profile
