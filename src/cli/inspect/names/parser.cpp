#include "cli/inspect/names/parser.hpp"

#include <dwarf.h>
#include <sys/stat.h>
#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <map>

#include "cli/inspect/names/demangle.hpp"
#include "cli/inspect/names/elfutils.hpp"

namespace poolalloc::cli {
namespace {

constexpr int kDeepestEntry = 512;

std::string text_of(const char* text) { return text != nullptr ? text : ""; }

std::string hex_of(const void* bits, ssize_t length) {
  return hex_digits({static_cast<const char*>(bits), static_cast<size_t>(length > 0 ? length : 0)});
}

Frame frame_named(const char* symbol) {
  Frame frame;
  frame.symbol = text_of(symbol);
  // A version, as in strdup@@GLIBC_2.2.5, is no part of the name.
  frame.symbol.resize(std::min(frame.symbol.size(), frame.symbol.find('@')));
  frame.function = demangled(frame.symbol);
  return frame;
}

// A file that could not be loaded anyway is not worth the time.
bool has_checksum(const Descriptor& file, uint32_t expected) {
  struct stat status {};
  if (fstat(file.get(), &status) != 0 || static_cast<size_t>(status.st_size) > kParserBytes) {
    return false;
  }
  uLong sum = 0;
  Bytef buffer[64 << 10];
  ssize_t count = 0;
  for (off_t at = 0; (count = pread(file.get(), buffer, sizeof buffer, at)) > 0; at += count) {
    sum = crc32(sum, buffer, count);
  }
  return sum == expected;
}

// Nothing is freed, as the process ends with it.
class Parser {
 public:
  Parser(const Elfutils& elfutils, const Question& question, const Channel& channel)
      : lib_(elfutils), question_(question), channel_(channel), outer_(question.addresses.size()) {}

  void run() {
    if (!load()) return;
    name_functions();
    const Dwarf* dwarf = load_dwarf();
    if (dwarf == nullptr) return;
    // Every unit is asked for its ranges, as clang writes no index of them.
    Dwarf_Die* unit = nullptr;
    while ((unit = lib_.dwfl_module_nextcu(module_, unit, &bias_)) != nullptr) describe_unit(*unit);
  }

 private:
  using Scopes = std::map<uint32_t, std::vector<Dwarf_Die>>;  // by index, outermost first

  bool load() {
    static const Dwfl_Callbacks kCallbacks{nullptr, find_debug_file, nullptr, nullptr};
    Dwfl* session = lib_.dwfl_begin(&kCallbacks);
    module_ = lib_.dwfl_report_elf(session, "", question_.path.c_str(), question_.file.get(),
                                   question_.module.bias, true);
    if (module_ == nullptr) return complain("it is damaged or too big: ");
    lib_.dwfl_report_end(session, nullptr, nullptr);
    void** context = nullptr;
    lib_.dwfl_module_info(module_, &context, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr);
    *context = this;
    const unsigned char* bits = nullptr;
    GElf_Addr address = 0;
    const int length = lib_.dwfl_module_build_id(module_, &bits, &address);
    const std::string& loaded = question_.module.build_id;
    if (loaded.empty() || hex_of(bits, length) == loaded) return true;
    channel_.send_problem("it is damaged, or no longer the file that was loaded");
    return false;
  }

  bool complain(const char* start) const {
    channel_.send_problem(start + text_of(lib_.dwfl_errmsg(-1)));
    return false;
  }

  // elfutils has no public codes for its errors. A stripped file is nothing to complain of.
  void complain_unless_absent(const char* start) const {
    const std::string error = text_of(lib_.dwfl_errmsg(-1));
    if (!error.starts_with("No ") && !error.starts_with("no ")) complain(start);
  }

  bool has_build_id(const Descriptor& file, const std::string& expected) const {
    Elf* elf = lib_.elf_begin(file.get(), ELF_C_READ_MMAP, nullptr);
    const void* bits = nullptr;
    const ssize_t length = elf != nullptr ? lib_.dwelf_elf_gnu_build_id(elf, &bits) : 0;
    const bool same = hex_of(bits, length) == expected;
    lib_.elf_end(elf);
    return same;
  }

  // Where gdb looks.
  Descriptor open_linked(const std::string& name, const std::string& build_id,
                         uint32_t checksum) const {
    if (!build_id.empty()) {
      Descriptor file = channel_.ask_for(Report::Kind::kOpenBuildId, build_id);
      if (file && has_build_id(file, build_id)) return file;
    }
    if (name.empty()) return {};
    const std::string folder = question_.path.substr(0, question_.path.rfind('/') + 1);
    for (const std::string& place : {folder, folder + ".debug/", "/usr/lib/debug" + folder}) {
      const std::string path = name[0] == '/' ? name : place + name;
      if (path == question_.path) continue;
      Descriptor file = channel_.ask_for(Report::Kind::kOpenPath, path);
      if (file &&
          (build_id.empty() ? has_checksum(file, checksum) : has_build_id(file, build_id))) {
        return file;
      }
    }
    return {};
  }

  static int find_debug_file(Dwfl_Module* module, void** context, const char* /*module_name*/,
                             Dwarf_Addr /*base*/, const char* /*file_name*/, const char* link,
                             GElf_Word checksum, char** /*found_name*/) {
    const Parser& parser = *static_cast<Parser*>(*context);
    // Once it has the debug file it asks for the shared one, which load_dwarf sees to.
    Dwarf_Addr bias = 0;
    parser.lib_.dwfl_module_info(module, nullptr, nullptr, nullptr, &bias, nullptr, nullptr,
                                 nullptr);
    if (bias != ~Dwarf_Addr{0}) return -1;
    Descriptor file = parser.open_linked(text_of(link), parser.question_.module.build_id, checksum);
    errno = 0;  // or elfutils takes "not found" for a failure
    return file.release();
  }

  // Distributions move what several debug files have in common into a further one.
  Dwarf* load_dwarf() {
    Dwarf* dwarf = lib_.dwfl_module_getdwarf(module_, &bias_);
    if (dwarf == nullptr) {
      complain_unless_absent("its debug information is damaged or too big: ");
      return nullptr;
    }
    const char* name = nullptr;
    const void* bits = nullptr;
    const ssize_t length = lib_.dwelf_dwarf_gnu_debugaltlink(dwarf, &name, &bits);
    if (length <= 0) return dwarf;
    if (Descriptor file = open_linked(text_of(name), hex_of(bits, length), 0)) {
      if (Dwarf* shared = lib_.dwarf_begin(file.release(), DWARF_C_READ)) {
        lib_.dwarf_setalt(dwarf, shared);
      }
    }
    return dwarf;
  }

  template <typename Visit>
  void for_each_between(uint64_t start, uint64_t end, Visit visit) const {
    const std::vector<uint64_t>& all = question_.addresses;
    for (auto at = std::ranges::lower_bound(all, start); at != all.end() && *at < end; ++at) {
      visit(static_cast<uint32_t>(at - all.begin()));
    }
  }

  template <typename Visit>
  void for_each_within(Dwarf_Die& entry, Visit visit) const {
    Dwarf_Addr base = 0;
    Dwarf_Addr start = 0;
    Dwarf_Addr end = 0;
    for (ptrdiff_t next = 0; (next = lib_.dwarf_ranges(&entry, next, &base, &start, &end)) > 0;) {
      // Linkers leave the code that they have discarded at address 0.
      if (start != 0) for_each_between(start + bias_, end + bias_, visit);
    }
  }

  // Only a symbol that covers an address counts: in a stripped file the nearest is often another
  // function's. Of several names, a global one is that which people know.
  void name_functions() {
    const int count = lib_.dwfl_module_getsymtab(module_);
    if (count < 0) complain_unless_absent("its symbols are damaged or too many: ");
    std::vector<std::pair<int, const char*>> best(outer_.size());
    for (int number = 1; number < count; ++number) {
      GElf_Sym symbol{};
      GElf_Addr start = 0;
      const char* name =
          lib_.dwfl_module_getsym_info(module_, number, &symbol, &start, nullptr, nullptr, nullptr);
      if (name == nullptr || GELF_ST_TYPE(symbol.st_info) == STT_TLS) continue;
      const int binding = GELF_ST_BIND(symbol.st_info);
      const int rank = binding == STB_GLOBAL ? 3 : binding == STB_WEAK ? 2 : 1;
      for_each_between(start, start + symbol.st_size, [&](uint32_t index) {
        if (rank > best[index].first) best[index] = {rank, name};
      });
    }
    for (uint32_t index = 0; index < best.size(); ++index) {
      if (best[index].second == nullptr) continue;
      outer_[index] = frame_named(best[index].second);
      channel_.send_frames(index, {outer_[index]});
    }
  }

  // dwarf_getscopes does not look into namespaces, where rustc and clang put functions.
  void find_scopes(Dwarf_Die& parent, int depth, Scopes& scopes) const {
    Dwarf_Die entry;
    if (depth == kDeepestEntry || lib_.dwarf_child(&parent, &entry) != 0) return;
    do {
      const int tag = lib_.dwarf_tag(&entry);
      if (tag == DW_TAG_subprogram || tag == DW_TAG_inlined_subroutine) {
        for_each_within(entry, [&](uint32_t index) {
          const auto found = scopes.find(index);
          if (found == scopes.end()) return;
          if (tag == DW_TAG_subprogram) found->second.clear();
          if (found->second.size() <= kMostInlined) found->second.push_back(entry);
        });
      }
      find_scopes(entry, depth + 1, scopes);
    } while (lib_.dwarf_siblingof(&entry, &entry) == 0);
  }

  Dwarf_Word number_in(Dwarf_Die& entry, unsigned name) const {
    Dwarf_Attribute attribute;
    Dwarf_Word value = 0;
    lib_.dwarf_formudata(lib_.dwarf_attr(&entry, name, &attribute), &value);
    return value;
  }

  Frame frame_of(Dwarf_Die& entry) const {
    Dwarf_Attribute attribute;
    const char* name =
        lib_.dwarf_formstring(lib_.dwarf_attr_integrate(&entry, DW_AT_linkage_name, &attribute));
    return frame_named(name != nullptr ? name : lib_.dwarf_diename(&entry));
  }

  // The innermost frame has the address's own line, and each other the line of the inlined call.
  std::vector<Frame> frames_at(uint32_t index, Dwarf_Die& unit, std::vector<Dwarf_Die>& scopes) {
    std::string file;
    int line = 0;
    if (Dwarf_Line* row = lib_.dwarf_getsrc_die(&unit, question_.addresses[index] - bias_)) {
      file = text_of(lib_.dwarf_linesrc(row, nullptr, nullptr));
      lib_.dwarf_lineno(row, &line);
    }
    Dwarf_Files* files = nullptr;
    lib_.dwarf_getsrcfiles(&unit, &files, nullptr);
    std::vector<Frame> frames;
    const auto add = [&](const Frame& named) {
      frames.push_back({named.function, named.symbol, file, line});
    };
    for (; scopes.size() > 1; scopes.pop_back()) {
      Dwarf_Die& scope = scopes.back();
      add(frame_of(scope));
      file =
          text_of(lib_.dwarf_filesrc(files, number_in(scope, DW_AT_call_file), nullptr, nullptr));
      line = static_cast<int>(number_in(scope, DW_AT_call_line));
    }
    add(outer_[index].symbol.empty() && !scopes.empty() ? frame_of(scopes[0]) : outer_[index]);
    return frames;
  }

  void describe_unit(Dwarf_Die& unit) {
    Scopes scopes;
    for_each_within(unit, [&](uint32_t index) { scopes[index]; });
    if (scopes.empty()) return;
    find_scopes(unit, 0, scopes);
    for (auto& [index, entries] : scopes)
      channel_.send_frames(index, frames_at(index, unit, entries));
  }

  const Elfutils& lib_;
  const Question& question_;
  const Channel& channel_;
  std::vector<Frame> outer_;  // from the symbol table, for each address
  Dwfl_Module* module_ = nullptr;
  Dwarf_Addr bias_ = 0;  // from the debug information's addresses to the process's
};

}  // namespace

void parse_names(const Elfutils& elfutils, const Question& question, const Channel& channel) {
  Parser(elfutils, question, channel).run();
}

}  // namespace poolalloc::cli
