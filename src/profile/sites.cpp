#include "profile/sites.hpp"

#include <algorithm>
#include <new>

#include "os/metadata.hpp"
#include "profile/first_use.hpp"
#include "stats/record.hpp"

namespace poolalloc::profile {
namespace {

static_assert(sizeof(Site) == sizeof(stats::SiteRecord) &&
              offsetof(Site, allocated) == offsetof(stats::SiteRecord, allocated_blocks) &&
              offsetof(Site, older) == offsetof(stats::SiteRecord, older) &&
              offsetof(Site, depth) == offsetof(stats::SiteRecord, depth));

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

std::atomic<Site*>& chain_of(Table& table, std::span<const uintptr_t> stack) {
  uint64_t hash = 0;
  for (const uintptr_t frame : stack) hash = (hash + frame) * 0x9e3779b97f4a7c15U;
  return table.chains[hash >> (64 - kChainBits)];
}

Site* look_up(Table& table, std::span<const uintptr_t> stack) {
  Site* site = chain_of(table, stack).load(std::memory_order_acquire);
  while (site != nullptr && !std::ranges::equal(site->stack(), stack)) site = site->next;
  return site;
}

// Two threads may both add a stack. That is harmless, as pprof sums equal stacks.
Site* add(Table& table, std::span<const uintptr_t> stack) {
  void* memory = os::allocate_metadata(sizeof(Site) + stack.size_bytes());
  if (memory == nullptr) return nullptr;
  auto* site = new (memory) Site;
  std::ranges::copy(stack, reinterpret_cast<uintptr_t*>(site + 1));
  site->depth = stack.size();
  std::atomic<void*>& newest = stats::record.newest_site;
  while (!newest.compare_exchange_weak(site->older, site, std::memory_order_acq_rel)) {
  }
  std::atomic<Site*>& chain = chain_of(table, stack);
  while (!chain.compare_exchange_weak(site->next, site, std::memory_order_acq_rel)) {
  }
  table.sites.fetch_add(1, std::memory_order_relaxed);
  return site;
}

struct Line {
  Amount live;
  Amount allocated;
};

// Another thread may be between the two counters, and pprof rejects bytes without blocks.
Amount read_whole(const Tally& tally) {
  const Amount amount = tally.read();
  return amount.blocks != 0 ? amount : Amount{};
}

template <typename Visit>
void for_each_line(History history, Visit visit) {
  const void* next = stats::record.newest_site.load(std::memory_order_acquire);
  while (const auto* site = static_cast<const Site*>(next)) {
    const Amount live = read_whole(site->live);
    if (history == History::kAll) {
      visit(*site, Line{live, read_whole(site->allocated)});
    } else if (live.blocks != 0) {
      visit(*site, Line{live, live});
    }
    next = site->older;
  }
}

Text& operator<<(Text& out, const Line& line) {
  return out << line.live.blocks << ": " << line.live.bytes << " [" << line.allocated.blocks << ": "
             << line.allocated.bytes << "] @";
}

}  // namespace

Site* find_site(std::span<const uintptr_t> stack) {
  auto* table = made_on_first_use<Table>();
  if (table == nullptr) return nullptr;
  Site* site = look_up(*table, stack);
  if (site == nullptr && table->sites.load(std::memory_order_relaxed) >= kDetailedSites) {
    stack = stack.first(std::min(stack.size(), kShortStack));
    site = look_up(*table, stack);
  }
  return site != nullptr ? site : add(*table, stack);
}

void print_sites(Text& out, History history) {
  Site sum;
  for_each_line(history, [&](const Site&, const Line& line) {
    sum.live.add(line.live);
    sum.allocated.add(line.allocated);
  });
  Line total{sum.live.read(), sum.allocated.read()};
  // If these are equal, pprof takes the file for another kind, which has no allocated amounts and
  // cannot be compared with the rest. It makes no other use of the totals.
  if (total.allocated.bytes == total.live.bytes) ++total.allocated.bytes;
  // This label says that the figures are final. Under "heap_v2" pprof would scale each line by its
  // mean block size, which is wrong for a site that allocates several sizes.
  out << "heap profile: " << total << " heapprofile\n";
  for_each_line(history, [&](const Site& site, const Line& line) {
    out << line;
    for (const uintptr_t frame : site.stack()) out << " " << Hex{frame};
    out << "\n";
  });
}

}  // namespace poolalloc::profile
