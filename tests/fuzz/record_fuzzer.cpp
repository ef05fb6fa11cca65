// The command's reader against a process that lies. The input damages a sound image of one, word by
// word, and serves as its name, as further lines of its maps and as a mangled symbol.
#include <elf.h>

#include <algorithm>
#include <cstring>
#include <string>

#include "base/bits.hpp"
#include "cli/inspect/dashboard.hpp"
#include "cli/inspect/names/demangle.hpp"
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
    bytes_read += size;
    const uint64_t offset = address - kBase;
    if (offset > sizeof image_ || size > sizeof image_ - offset) return false;
    std::memcpy(buffer, reinterpret_cast<const char*>(&image_) + offset, size);
    return true;
  }

  mutable size_t bytes_read = 0;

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

// Of a process or of a service.
template <typename Seen>
void check_outputs(const Seen& reading, const Display& display) {
  require(is_plain(as_text(reading)), "the text has no control characters");
  const std::string json = as_json(reading);
  require(is_plain(json) && strings_are_closed(json), "JSON is escaped");
  require(strings_are_closed(as_prometheus(reading)), "labels are escaped");
  Dashboard dashboard;
  dashboard.add(Reading{}, 0);
  dashboard.add(reading, 1);
  const auto lines = dashboard.screen(display);
  require(lines.size() <= display.rows, "top fits the window's height");
  for (const std::string& line : lines) {
    require(is_plain(line) && line.size() <= display.columns, "top fits the window's width");
  }
}

void check_service(const Reading& reading, const Display& display) {
  const Footprint share{3 * kMiB, kMiB, kMiB};
  const Member member{Member::State::kPoolalloc, {}, 0, reading.reduced_to(share)};
  const Service service =
      Service::of({member, {Member::State::kOther, "is other", 0, member.share}}, {});
  require(service.total.total() == 2 * share.total(),
          "the total is the kernel's, whatever is said");
  check_outputs(service, display);
}

// With any allowance, the reader takes no more than that.
void check_sites(const Liar& liar, uint64_t record, size_t bytes) {
  Allowance allowance(bytes);
  liar.bytes_read = 0;
  const Sites sites = read_sites(liar, record, {}, allowance);
  require(liar.bytes_read <= sizeof(RecordCopy) + bytes - allowance.left(), "all is paid for");
  for (const auto& [_, site] : sites) {
    require(site.stack->size() <= stats::SiteRecord::kMaxDepth, "stacks are bounded");
  }
  Allowance nothing(0);
  require(read_sites(liar, record, sites, nothing).size() == sites.size(), "it is paid for once");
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
  for (const char* scheme : {"_R", "_RINvC1a1b", "_RNvMC1a"}) {
    require(demangled(scheme + rest).size() <= 128 * poolalloc::kKiB, "a name is bounded");
  }
  const std::string legacy = "_ZN" + std::to_string(rest.size() + 1) + "x" + rest;
  require(demangled(legacy + "17h0123456789abcdefE").starts_with('x'), "a hash marks Rust's names");
  try {
    Allowance allowance;
    const uint64_t record = find_record(liar, parse_mappings(kMaps + rest), allowance).record;
    const Reading reading{1, rest.substr(0, 15), read_snapshot(liar, record), 0, {}};
    check_outputs(reading, display);
    check_service(reading, display);
    check_sites(liar, record, used == 3 ? Allowance::kBytes : data[0] * 16);
  } catch (const Unreadable& problem) {
    require(used != 3, "the sound image is read");
    require(is_plain(problem.what()), "a refusal has no control characters");
  }
  return 0;
}
