// What the kernel holds for blocks that are written in part. A cell of the sweep is named
// footprint/SIZE/SHARE-PLACE/CALL/HISTORY; the other cases are programs that change their ways.
#include <algorithm>

#include "memory/cases.hpp"

namespace poolalloc::bench {
namespace {

constexpr auto kSizes =
    std::to_array<size_t>({8 * kKiB, 64 * kKiB, 512 * kKiB, 4 * kMiB, 64 * kMiB, kGiB});
// A cell has one block, or as many as stay within both.
constexpr size_t kMostAllocated = 256 * kMiB;
constexpr size_t kMostWritten = 48 * kMiB;

enum class Place { kStart, kEnd, kStrided, kRandom };

struct Use {
  const char* name;
  size_t one_in;  // pages; 0 for a single page
  Place place;
  bool at_largest = false;  // whose cells take longer than all others together

  [[nodiscard]] size_t pages_of(size_t size) const {
    return one_in == 0 ? 1 : size / kSmallestPage / one_in;
  }
};

constexpr auto kUses = std::to_array<Use>({
    {"page-start", 0, Place::kStart},
    {"page-end", 0, Place::kEnd},
    {"page-random", 0, Place::kRandom, true},
    {"sixteenth-start", 16, Place::kStart},
    {"sixteenth-end", 16, Place::kEnd},
    {"sixteenth-strided", 16, Place::kStrided, true},
    {"sixteenth-random", 16, Place::kRandom},
    {"half-start", 2, Place::kStart},
    {"half-end", 2, Place::kEnd, true},
    {"half-strided", 2, Place::kStrided},
    {"half-random", 2, Place::kRandom},
    {"all", 1, Place::kStart, true},
});

// Writes the first word of each chosen 4 KiB of the block.
void write_pages(char* block, size_t size, const Use& use, Random& random) {
  const size_t pages = size / kSmallestPage;
  const size_t chosen = use.pages_of(size);
  const size_t stride = pages / chosen;
  for (size_t index = 0; index < chosen; ++index) {
    size_t page = index;
    if (use.place == Place::kEnd) page += pages - chosen;
    if (use.place == Place::kStrided) page *= stride;
    if (use.place == Place::kRandom) page = page * stride + random.below(stride);
    fill(block + page * kSmallestPage, sizeof(uint64_t));
  }
}

struct Cell {
  size_t size;
  Use use;
  bool zeroed;

  [[nodiscard]] size_t count() const {
    const size_t written = use.pages_of(size) * kSmallestPage;
    return scaled(std::max<size_t>(1, std::min(kMostAllocated / size, kMostWritten / written)));
  }

  void* allocate(Random& random) const {
    char* block = checked(zeroed ? std::calloc(1, size) : std::malloc(size));
    write_pages(block, size, use, random);
    return block;
  }

  // Allocates the blocks, and frees them.
  void pass(Random& random) const {
    const std::span<void*> blocks = mapped_array<void*>(count());
    for (void*& block : blocks) block = allocate(random);
    for (void* block : blocks) std::free(block);
  }
};

enum class History { kFresh, kFilled, kSparse };

void run_cell(const Cell& cell, History history) {
  Random random(1);
  if (history == History::kFilled) Cell{cell.size, kUses.back(), cell.zeroed}.pass(random);
  for (size_t left = history == History::kSparse ? 3 : 0; left > 0; --left) {
    Cell{cell.size, {"", cell.size >= 32 * kSmallestPage ? 32U : 0U, Place::kRandom}, cell.zeroed}
        .pass(random);
  }
  for (size_t left = cell.count(); left > 0; --left) cell.allocate(random);
  report("held_mib", held_mib());
}

void offer_cells(Menu& menu, const Cell& cell) {
  for (const auto& [name, history] : {std::pair{"fresh", History::kFresh},
                                      {"after-filled", History::kFilled},
                                      {"after-sparse", History::kSparse}}) {
    if (menu.offer(Text("footprint/%s/%s/%s/%s", size_name(cell.size).c_str(), cell.use.name,
                        cell.zeroed ? "calloc" : "malloc", name),
                   "A cell of the memory sweep")) {
      run_cell(cell, history);
    }
  }
}

void late_table() {
  const size_t size = scaled(256 * kMiB);
  for (size_t left = 4; left > 0; --left) std::free(touch(std::calloc(1, size), size));
  char* table = checked(std::calloc(1, size));
  Random random(1);
  for (size_t left = 300; left > 0; --left) fill(table + random.below(size), 1);
  report("held_mib", held_mib());
}

void slices() {
  for (size_t left = 2000; left > 0; --left) allocate_touched(kKiB);
  const size_t count = scaled(512);
  char* arena = checked(std::malloc(count * kMiB));
  for (size_t slice = 0; slice < count; ++slice) fill(arena + slice * kMiB, 2000);
  report("held_mib", held_mib());
}

void streams() {
  constexpr size_t kBuffer = 64 * kKiB;
  for (size_t index = 0; index < scaled(8000); ++index) {
    fill(checked(std::malloc(kBuffer)), index % 4 == 0 ? kBuffer : 100);
  }
  report("held_mib", held_mib());
}

void aligned_gaps() {
  for (size_t left = scaled(200); left > 0; --left) touch(std::aligned_alloc(2 * kMiB, kMiB), kMiB);
  report("held_mib", held_mib());
}

void replaced() {
  constexpr size_t kSize = 8 * kMiB;
  std::array<void*, 16> blocks{};
  Random random(1);
  for (size_t left = scaled(20'000); left > 0; --left) {
    void*& block = blocks[random.below(blocks.size())];
    std::free(block);
    block = std::malloc(kSize);
    for (size_t write = 0; write < 4; ++write) fill(checked(block) + random.below(kSize), 1);
  }
  report("held_mib", held_mib());
}

void use_and_free(size_t bytes, size_t size) {
  BlockQueue blocks;
  for (size_t left = bytes / size; left > 0; --left) blocks.allocate(size);
  held_mib();  // for the peak
  blocks.free_all();
}

void phases() {
  const size_t bytes = scaled(200 * kMiB);
  for (size_t round = 0; round < 4; ++round) {
    use_and_free(bytes, 64 * kKiB);
    use_and_free(bytes, bytes);
  }
  report("held_mib", peak_held_mib());
}

void reserved() {
  run_threads(1, [](size_t) {});
  const size_t machine = static_cast<size_t>(sysconf(_SC_PHYS_PAGES)) * getpagesize();
  escape(checked(std::malloc(std::min(16 * kGiB, machine / 4 * 3))));
  for (size_t size = 32; size < 32 * kKiB; size = size * 3 / 2) {
    use_and_free(scaled(64 * kMiB), size);
  }
  report("held_mib", peak_held_mib());
}

constexpr auto kCases = std::to_array<Workload>({
    {"footprint/late-table",
     "Four tables of 256 MiB are filled and freed; a fifth gets 300 entries", late_table},
    {"footprint/slices", "One block is cut into 512 buffers of 1 MiB, with 2,000 bytes in each",
     slices},
    {"footprint/streams", "8,000 buffers of 64 KiB, of which every fourth is filled", streams},
    {"footprint/aligned-gaps", "200 filled blocks of 1 MiB, aligned to 2 MiB", aligned_gaps},
    {"footprint/replaced", "16 blocks of 8 MiB, written in 4 places, are replaced 20,000 times",
     replaced},
    {"footprint/phases", "The peak, as 200 MiB are used in pieces and as one block in turn",
     phases},
    {"footprint/reserved", "The peak of 64 MiB in changing sizes, beside 16 GiB that are untouched",
     reserved},
});

}  // namespace

void offer_footprints(Menu& menu) {
  menu.offer_all(kCases);
  for (const size_t size : kSizes) {
    for (const Use& use : kUses) {
      if (use.one_in > 1 && use.pages_of(size) <= 1) continue;  // as a single page, or less
      if (size == kSizes.back() && !use.at_largest) continue;
      for (const bool zeroed : {false, true}) offer_cells(menu, {size, use, zeroed});
    }
  }
}

}  // namespace poolalloc::bench
