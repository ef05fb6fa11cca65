// The command's reader against a process that lies. The input damages a sound image of one, word by
// word, and serves as its name and as further lines of its maps.
#include <elf.h>

#include <algorithm>
#include <cstring>
#include <string>

#include "base/bits.hpp"
#include "cli/inspect/dashboard.hpp"
#include "cli/inspect/record_reader.hpp"
#include "cli/inspect/stats_output.hpp"
#include "require.hpp"

namespace poolalloc::cli {
namespace {

constexpr uint64_t kBase = 0x10000;
constexpr char kMaps[] = "10000-20000 rw-p 00000000 08:01 7 /lib/libpoolalloc.so.0\n";

struct Image {
  Elf64_Ehdr header;
  Elf64_Phdr segments[2];
  Elf64_Nhdr note;
  char note_name[12];
  int32_t distance;
  RecordCopy record;
  size_t gate;
  struct {
    stats::SiteRecord header;
    uint64_t stack[2];
  } sites[2];
  stats::Snapshot snapshot;
};

// The counts, names and first entries: what lies beyond only repeats them.
constexpr size_t kWordsOfInterest = (offsetof(Image, snapshot.nodes) + 64) / 8;

class Liar final : public Memory {
 public:
  Liar() {
    std::memcpy(image_.header.e_ident, ELFMAG, SELFMAG);
    image_.header.e_ident[EI_CLASS] = ELFCLASS64;
    image_.header.e_phoff = offsetof(Image, segments);
    image_.header.e_phnum = 2;
    image_.segments[0] = {PT_LOAD, 0, 0, 0, 0, sizeof image_, sizeof image_, 4096};
    image_.segments[1] = {PT_NOTE, 0, 0, offsetof(Image, note), 0, 28, 28, 4};
    image_.note = {sizeof stats::kNoteName, sizeof image_.distance, stats::kRecordVersion};
    std::memcpy(image_.note_name, stats::kNoteName, sizeof stats::kNoteName);
    image_.distance = offsetof(Image, record) - offsetof(Image, distance);
    image_.record.magic = stats::kRecordMagic;
    image_.record.gate = pointer_to<size_t>(kBase + offsetof(Image, gate));
    image_.record.newest_site = pointer_to(kBase + offsetof(Image, sites));
    image_.record.published = 2;
    image_.record.snapshots = pointer_to<stats::Snapshot>(kBase + offsetof(Image, snapshot));
    image_.sites[0].header = {1, 8, 1, 8, kBase + offsetof(Image, sites[1]), 2, 0};
    image_.snapshot.time = image_.snapshot.node_count = 1;
    image_.snapshot.class_count = 3;
    for (auto& size_class : image_.snapshot.classes) size_class = {16, 160, 32};
  }

  // Two bytes choose a word. The next eight replace it, or the first of them is added to it.
  void damage(const uint8_t* step) {
    const size_t index = (step[0] | (step[1] & 1) << 8) % (kWordsOfInterest + 9);
    char* word = index < kWordsOfInterest ? reinterpret_cast<char*>(&image_) + index * 8
                                          : reinterpret_cast<char*>(image_.snapshot.classes) +
                                                (index - kWordsOfInterest) * 8;
    uint64_t value = 0;
    const bool replace = (step[1] & 2) != 0;
    std::memcpy(&value, replace ? static_cast<const void*>(step + 2) : word, sizeof value);
    if (!replace) value += static_cast<uint64_t>(static_cast<int8_t>(step[2]));
    std::memcpy(word, &value, sizeof value);
  }

  bool read(uint64_t address, void* buffer, size_t size) const override {
    require(size <= 16 * kKiB, "a read is bounded");
    const uint64_t offset = address - kBase;
    if (offset > sizeof image_ || size > sizeof image_ - offset) return false;
    std::memcpy(buffer, reinterpret_cast<const char*>(&image_) + offset, size);
    return true;
  }

 private:
  Image image_{};
};

bool is_plain(std::string_view text) {
  return std::ranges::all_of(text, [](char c) { return c == '\n' || (c >= ' ' && c <= '~'); });
}

// A quote that got through would leave a string open at the end of its line.
bool strings_are_closed(std::string_view text) {
  bool open = false;
  for (size_t index = 0; index < text.size(); ++index) {
    if (text[index] == '"') open = !open;
    if (open && static_cast<unsigned char>(text[index]) < ' ') return false;
    if (open && text[index] == '\\') ++index;
  }
  return !open;
}

void check_outputs(const Reading& reading, const Display& display) {
  require(is_plain(as_text(reading)), "the text has no control characters");
  const std::string json = as_json(reading);
  require(is_plain(json) && strings_are_closed(json), "JSON is escaped");
  require(strings_are_closed(as_prometheus(reading)), "labels are escaped");
  Dashboard dashboard;
  dashboard.add({}, 0);
  dashboard.add(reading, 1);
  const auto lines = dashboard.screen(display);
  require(lines.size() <= display.rows, "top fits the window's height");
  for (const std::string& line : lines) {
    require(is_plain(line) && line.size() <= display.columns, "top fits the window's width");
  }
}

}  // namespace
}  // namespace poolalloc::cli

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace poolalloc::cli;
  constexpr size_t kStepBytes = 10;
  if (size < 3) return 0;
  const Display display{.columns = data[0] + size_t{1}, .rows = data[1] + size_t{1}};
  Liar liar;
  size_t used = 3;
  for (int steps = data[2] % 8; steps != 0 && used + kStepBytes <= size;
       --steps, used += kStepBytes) {
    liar.damage(data + used);
  }
  const std::string rest(data + used, data + size);
  try {
    const uint64_t record = find_record(liar, parse_mappings(kMaps + rest)).record;
    check_outputs({1, rest.substr(0, 15), read_snapshot(liar, record), 0, {}}, display);
    for (const auto& [_, site] : read_sites(liar, record)) {
      require(site.stack.size() <= poolalloc::stats::SiteRecord::kMaxDepth, "stacks are bounded");
    }
  } catch (const Unreadable& problem) {
    require(used != 3, "the sound image is read");
    require(is_plain(problem.what()), "a refusal has no control characters");
  }
  return 0;
}
