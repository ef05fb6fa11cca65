#include "cli/inspect/image.hpp"

#include <elf.h>

#include <algorithm>
#include <cstring>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "stats/record.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kMostSegments = 64;
constexpr size_t kMostNoteBytes = 16 * kKiB;
constexpr size_t kLongestBuildId = 64;

class Metered final : public Memory {
 public:
  Metered(const Memory& memory, Allowance& allowance) : memory_(memory), allowance_(allowance) {}

  bool read(uint64_t address, void* buffer, size_t size) const override {
    allowance_.spend_on_item(size);
    return memory_.read(address, buffer, size);
  }

 private:
  const Memory& memory_;
  Allowance& allowance_;
};

void read_notes(const Memory& memory, const Elf64_Phdr& segment, Module& module) {
  const uint64_t start = module.bias + segment.p_vaddr;
  std::string notes(std::min<uint64_t>(segment.p_filesz, kMostNoteBytes), '\0');
  if (!memory.read(start, notes.data(), notes.size())) return;
  const size_t alignment = segment.p_align == 8 ? 8 : 4;
  for (size_t next = 0; next + sizeof(Elf64_Nhdr) <= notes.size();) {
    Elf64_Nhdr note;
    std::memcpy(&note, &notes[next], sizeof note);
    const size_t body_at = align_up(next + sizeof note + note.n_namesz, alignment);
    if (body_at + note.n_descsz > notes.size()) return;
    std::string_view name(&notes[next + sizeof note], note.n_namesz);
    const std::string_view owner = take_field(name, '\0');
    const std::string_view body(&notes[body_at], note.n_descsz);
    if (owner == ELF_NOTE_GNU && note.n_type == NT_GNU_BUILD_ID && body.size() <= kLongestBuildId) {
      module.build_id = hex_digits(body);
    } else if (owner == stats::kNoteName) {
      int32_t distance = 0;
      if (body.size() == sizeof distance) std::memcpy(&distance, body.data(), sizeof distance);
      module.record_version = note.n_type;
      module.record_address = start + body_at + distance;
    }
    next = align_up(body_at + note.n_descsz, alignment);
  }
}

std::optional<Module> read_module(const Memory& memory, const Mapping& mapping) {
  const auto header = memory.get<Elf64_Ehdr>(mapping.start);
  if (!header || std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
      header->e_ident[EI_CLASS] != ELFCLASS64 || header->e_phnum > kMostSegments) {
    return {};
  }
  std::vector<Elf64_Phdr> segments(header->e_phnum);
  const size_t bytes = segments.size() * sizeof(Elf64_Phdr);
  if (bytes == 0 || !memory.read(mapping.start + header->e_phoff, segments.data(), bytes))
    return {};

  const auto load = std::ranges::find(segments, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type);
  if (load == segments.end()) return {};
  Module module;
  module.first = mapping;
  module.bias = mapping.start - (load->p_vaddr - load->p_offset);
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == PT_LOAD) module.end = module.bias + segment.p_vaddr + segment.p_memsz;
    if (segment.p_type == PT_INTERP) module.names_loader = true;
    if (segment.p_type == PT_NOTE) read_notes(memory, segment, module);
  }
  return module;
}

}  // namespace

std::vector<Mapping> parse_mappings(std::string_view text) {
  std::vector<Mapping> mappings;
  while (!text.empty()) {
    std::string_view line = take_field(text, '\n');
    const auto start = parse_number(take_field(line, '-'), 16);
    const auto end = parse_number(take_field(line, ' '), 16);
    const std::string_view access = take_field(line, ' ');
    const auto offset = parse_number(take_field(line, ' '), 16);
    take_field(line, ' ');  // the device
    const auto inode = parse_number(take_field(line, ' '));
    if (!start || !end || !offset || !inode || !access.starts_with('r') || !access.ends_with('p')) {
      continue;
    }
    if (constexpr std::string_view kDeleted = " (deleted)"; line.ends_with(kDeleted)) {
      line.remove_suffix(kDeleted.size());
    }
    mappings.push_back(
        {*start, *end, *offset, *inode, access.starts_with("rw"), std::string(trim(line))});
  }
  return mappings;
}

std::vector<Module> find_modules(const Memory& memory, const std::vector<Mapping>& mappings,
                                 Allowance& allowance) {
  const Metered metered(memory, allowance);
  std::vector<Module> modules;
  for (const Mapping& mapping : mappings) {
    // Reading a device's memory may do more than read.
    const bool device = mapping.path.starts_with("/dev/") && !mapping.path.starts_with("/dev/shm/");
    if (mapping.offset != 0 || !mapping.path.starts_with('/') || device) continue;
    // In a small file, later segments start on its first page too.
    if (!modules.empty() && mapping.inode == modules.back().first.inode &&
        mapping.start < modules.back().end) {
      continue;
    }
    if (auto module = read_module(metered, mapping)) modules.push_back(std::move(*module));
  }
  return modules;
}

std::string hex_digits(std::string_view bytes) {
  constexpr char kDigits[] = "0123456789abcdef";
  std::string digits;
  for (const unsigned char byte : bytes) digits += {kDigits[byte >> 4], kDigits[byte & 15]};
  return digits;
}

}  // namespace poolalloc::cli
