#include "api/jemalloc/stats.hpp"

#include <algorithm>
#include <atomic>

#include "api/startup.hpp"
#include "base/bits.hpp"
#include "os/memory.hpp"
#include "stats/stats.hpp"

namespace poolalloc::api::jemalloc {
namespace {

constinit Figures last{};
// Release and acquire: whoever sees a count above 0 finds every figure filled in.
constinit std::atomic<uint64_t> refreshes{0};

// The parts of the report that its letters leave in.
struct Parts {
  bool general;
  bool merged;
  bool bins;
};

void write_totals(Text& out, std::string_view before_name, std::string_view after_name) {
  const auto next = [&](std::string_view name, const Relaxed<size_t>& figure) {
    out << ", " << before_name << name << after_name << figure.get();
  };
  out << last.allocated.get();
  next("active", last.active);
  next("metadata", last.metadata);
  next("resident", last.resident);
  next("mapped", last.resident);
  next("retained", last.retained);
}

void write_json(Text& json, Parts parts, unsigned arena_count) {
  json << "{\"jemalloc\": {\n";
  if (parts.general) {
    json << "\"version\": \"" << kVersion << "\",\n\"arenas\": {\"narenas\": " << arena_count
         << ", \"page\": " << os::page_size() << ", \"nbins\": " << kBinCount << ", \"bin\": [";
    for (const Figures::Bin& bin : last.bins) {
      json << (&bin == last.bins ? "" : ",") << "\n  {\"size\": " << bin.size.get()
           << ", \"nregs\": " << bin.slab_regions.get() << "}";
    }
    json << "]},\n";
  }
  json << "\"stats\": {\"allocated\": ";
  write_totals(json, "\"", "\": ");
  json << "}";
  if (parts.merged) {
    json << ",\n\"stats.arenas\": {\"merged\": {\"pactive\": "
         << last.active.get() / os::page_size()
         << ", \"pmuzzy\": 0, \"small\": {\"allocated\": " << last.small_allocated.get()
         << "}, \"large\": {\"allocated\": " << last.large_allocated.get() << "}";
    if (parts.bins) {
      json << ", \"bins\": [";
      for (const Figures::Bin& bin : last.bins) {
        json << (&bin == last.bins ? "" : ",") << "\n  {\"curregs\": " << bin.regions.get()
             << ", \"curslabs\": " << bin.slabs.get() << "}";
      }
      json << "]";
    }
    json << "}}";
  }
  json << "\n}}\n";
}

void write_text(Text& text, Parts parts) {
  text << "poolalloc's statistics, in place of jemalloc's\n";
  if (parts.general) text << "Version: \"" << kVersion << "\"\n";
  text << "Allocated: ";
  write_totals(text, "", ": ");
  text << "\n";
  if (parts.merged && parts.bins) stats::write_stats_text(text);
}

}  // namespace

void refresh_figures() {
  ensure_started();
  stats::Census census{};
  stats::take_census(census);

  size_t small = 0;
  for (size_t index = 0; index < kBinCount; ++index) {
    const stats::Census::Class& size_class = census.classes[index];
    Figures::Bin& bin = last.bins[index];
    bin.size.set(size_class.block_size);
    bin.slab_regions.set(size_class.span_blocks);
    bin.regions.set(size_class.in_use / size_class.block_size);
    bin.slabs.set(size_class.spans);
    small += size_class.in_use;
  }
  // Callers subtract these from one another, so they keep their order even in a busy process.
  const size_t allocated = std::max<size_t>(census.in_use, small);
  const size_t page = os::page_size();
  const size_t active =
      align_up(std::max(minus_or_zero(census.resident, census.free_page_bytes), allocated), page);
  last.allocated.set(allocated);
  last.small_allocated.set(small);
  last.large_allocated.set(allocated - small);
  last.active.set(active);
  last.metadata.set(census.metadata);
  last.resident.set(align_up(std::max<size_t>(census.resident, active) + census.metadata, page));
  last.retained.set(minus_or_zero(census.mapped, census.resident));
  refreshes.fetch_add(1, std::memory_order_release);
}

const Figures& figures() {
  if (refreshes.load(std::memory_order_acquire) == 0) refresh_figures();
  return last;
}

uint64_t refresh_count() {
  figures();
  return refreshes.load(std::memory_order_relaxed);
}

void write_report(Text& out, std::string_view letters, unsigned arena_count) {
  const auto has = [&](char letter) { return letters.find(letter) != std::string_view::npos; };
  const Parts parts = {.general = !has('g'), .merged = !has('m'), .bins = !has('b')};
  refresh_figures();
  if (has('J')) {
    write_json(out, parts, arena_count);
  } else {
    write_text(out, parts);
  }
}

}  // namespace poolalloc::api::jemalloc
