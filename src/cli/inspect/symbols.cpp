#include "cli/inspect/symbols.hpp"

#include <cxxabi.h>
#include <dwarf.h>
#include <elfutils/libdwfl.h>
#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cinttypes>
#include <cstdlib>
#include <cstring>
#include <span>

#include "base/parse.hpp"
#include "cli/inspect/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kLongestName = 1024;
constexpr size_t kMostInlined = 64;

template <typename T>
using Malloced = std::unique_ptr<T, void (*)(void*)>;

std::string safe_name(const char* name) {
  return name == nullptr ? "" : printable({name, strnlen(name, kLongestName)});
}

void name_frame(Frame& frame, const char* symbol) {
  frame.symbol = safe_name(symbol);
  // A version, as in strdup@@GLIBC_2.2.5, is no part of the name.
  frame.symbol.resize(std::min(frame.symbol.size(), frame.symbol.find('@')));
  const Malloced<char> plain(
      frame.symbol.starts_with("_Z")
          ? abi::__cxa_demangle(frame.symbol.c_str(), nullptr, nullptr, nullptr)
          : nullptr,
      std::free);
  frame.function = plain ? safe_name(plain.get()) : frame.symbol;
}

// The process chooses the path, and opening a device or a FIFO can do harm or hang.
Descriptor open_regular_file(const std::string& path, struct stat& status) {
  const Descriptor place(open(path.c_str(), O_PATH | O_CLOEXEC));
  if (!place || fstat(place.get(), &status) != 0 || !S_ISREG(status.st_mode)) return Descriptor();
  const std::string same = formatted("/proc/self/fd/%d", place.get());
  return Descriptor(open(same.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
}

std::string build_id_of(Dwfl_Module* module) {
  const unsigned char* bits = nullptr;
  GElf_Addr address = 0;
  const int length = dwfl_module_build_id(module, &bits, &address);
  return length > 0 ? hex_digits({reinterpret_cast<const char*>(bits), static_cast<size_t>(length)})
                    : "";
}

Dwarf_Word number_in(Dwarf_Die& entry, unsigned name) {
  Dwarf_Attribute attribute;
  Dwarf_Word value = 0;
  dwarf_formudata(dwarf_attr(&entry, name, &attribute), &value);
  return value;
}

const char* linkage_name(Dwarf_Die& entry) {
  Dwarf_Attribute attribute;
  const char* name = dwarf_formstring(dwarf_attr_integrate(&entry, DW_AT_linkage_name, &attribute));
  return name != nullptr ? name : dwarf_diename(&entry);
}

// The last frame has the source line of `address`. For each function that is inlined there, names
// that frame and adds one with the line of the call.
void add_inlined_frames(Dwfl_Module* module, uint64_t address, std::vector<Frame>& frames) {
  Dwarf_Addr bias = 0;
  Dwarf_Die* unit = dwfl_module_addrdie(module, address, &bias);
  Dwarf_Die* found = nullptr;
  if (unit == nullptr || dwarf_getscopes(unit, address - bias, &found) <= 0) return;
  const Malloced<Dwarf_Die> innermost(found, std::free);
  // Those scopes lead to where an inlined function was defined, and these to where it was called.
  const int count = dwarf_getscopes_die(innermost.get(), &found);
  if (count <= 0) return;
  const Malloced<Dwarf_Die> scopes(found, std::free);
  Dwarf_Files* files = nullptr;
  dwarf_getsrcfiles(unit, &files, nullptr);
  for (Dwarf_Die& scope : std::span(scopes.get(), count)) {
    if (dwarf_tag(&scope) != DW_TAG_inlined_subroutine || frames.size() > kMostInlined) continue;
    name_frame(frames.back(), linkage_name(scope));
    Frame& caller = frames.emplace_back();
    caller.file =
        safe_name(dwarf_filesrc(files, number_in(scope, DW_AT_call_file), nullptr, nullptr));
    caller.line = static_cast<int>(number_in(scope, DW_AT_call_line));
  }
}

std::vector<Frame> find_frames(Dwfl_Module* module, uint64_t address) {
  std::vector<Frame> frames(1);
  if (module == nullptr) return frames;
  if (Dwfl_Line* line = dwfl_module_getsrc(module, address)) {
    frames[0].file =
        safe_name(dwfl_lineinfo(line, nullptr, &frames[0].line, nullptr, nullptr, nullptr));
  }
  add_inlined_frames(module, address, frames);
  GElf_Off offset = 0;
  GElf_Sym symbol{};
  const char* name =
      dwfl_module_addrinfo(module, address, &offset, &symbol, nullptr, nullptr, nullptr);
  // In a stripped file the nearest symbol is often that of another function.
  if (name != nullptr && offset < symbol.st_size) name_frame(frames.back(), name);
  return frames;
}

// With libpoolalloc.a the library cannot tell its own frames from the program's.
bool is_allocator(std::string_view symbol) {
  for (const char* prefix : {"_ZN9poolalloc", "_ZNK9poolalloc", "poolalloc_", "_Znw", "_Zna"}) {
    if (symbol.starts_with(prefix)) return true;
  }
  take_prefix(symbol, "__libc_");
  constexpr std::string_view kEntries[] = {
      "malloc",  "calloc",  "realloc",       "reallocarray",   "memalign", "valloc",
      "mallocx", "rallocx", "aligned_alloc", "posix_memalign", "pvalloc"};
  return std::ranges::count(kEntries, take_field(symbol, '.')) != 0;
}

}  // namespace

struct Symbols::File {
  // Takes the first candidate that is the very file that the process has loaded.
  void open(const Process& process, const Dwfl_Callbacks& callbacks) {
    tried = true;
    for (const std::string& path : process.paths_to(module.first)) {
      struct stat status {};
      Descriptor file = open_regular_file(path, status);
      if (!file) continue;
      session.reset(dwfl_begin(&callbacks));
      const std::string name = process.root() + module.first.path;  // debug files may lie beside it
      handle = dwfl_report_elf(session.get(), "", name.c_str(), file.get(), module.bias, true);
      if (handle == nullptr) continue;
      file.release();
      dwfl_report_end(session.get(), nullptr, nullptr);
      if (module.build_id.empty() ? status.st_ino == module.first.inode
                                  : build_id_of(handle) == module.build_id) {
        return;
      }
    }
    handle = nullptr;
    session.reset();
  }

  Module module;
  bool tried = false;
  std::unique_ptr<Dwfl, void (*)(Dwfl*)> session{nullptr, dwfl_end};
  Dwfl_Module* handle = nullptr;
};

struct Symbols::Search {
  std::string folders;
  char* path = folders.data();
  Dwfl_Callbacks callbacks{nullptr, dwfl_standard_find_debuginfo, nullptr, &path};
};

Symbols::Symbols(const Process& process)
    : process_(process),
      search_(new Search{":.debug:" + process.root() + "/usr/lib/debug:/usr/lib/debug"}) {
  unsetenv("DEBUGINFOD_URLS");  // elfutils would send build ids to those servers
}

Symbols::~Symbols() = default;

Symbols::File* Symbols::file_at(uint64_t address) {
  const auto after = files_.upper_bound(address);
  if (after == files_.begin()) return nullptr;
  File& file = *std::prev(after)->second;
  return address < file.module.end ? &file : nullptr;
}

void Symbols::open_files(const Sites& sites) {
  bool listed = false;
  for (const auto& [_, site] : sites) {
    for (const uint64_t address : site.stack) {
      if (file_at(address - 1) == nullptr && !std::exchange(listed, true)) {
        for (Module& module : find_modules(process_, process_.mappings())) {
          auto& file = files_[module.first.start];
          if (!file) file = std::make_unique<File>(File{std::move(module)});
        }
      }
      File* file = file_at(address - 1);
      if (file != nullptr && !file->tried) file->open(process_, search_->callbacks);
    }
  }
}

const Location& Symbols::locate(uint64_t address) {
  const auto [entry, is_new] = locations_.try_emplace(address);
  Location& location = entry->second;
  if (!is_new) return location;
  const File* file = file_at(address);
  location = {address, file != nullptr ? &file->module : nullptr,
              find_frames(file != nullptr ? file->handle : nullptr, address)};
  for (Frame& frame : location.frames) {
    if (!frame.function.empty()) continue;
    frame.function = file == nullptr ? formatted("0x%" PRIx64, address)
                                     : printable(file->module.name()) +
                                           formatted("+0x%" PRIx64, address - file->module.bias);
  }
  return location;
}

std::vector<const Location*> Symbols::resolve(const std::vector<uint64_t>& stack) {
  std::vector<const Location*> locations;
  for (const uint64_t return_address : stack) {
    const Location& location = locate(return_address - 1);
    const bool ours = location.module != nullptr && location.module->record_version != 0 &&
                      is_allocator(location.frames.back().symbol);
    if (!ours || !locations.empty()) locations.push_back(&location);
  }
  return locations;
}

}  // namespace poolalloc::cli
