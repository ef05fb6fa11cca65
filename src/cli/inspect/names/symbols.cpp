#include "cli/inspect/names/symbols.hpp"

#include <elf.h>

#include <algorithm>
#include <cinttypes>
#include <cstring>

#include "base/parse.hpp"
#include "cli/inspect/names/lookup.hpp"
#include "cli/program_file.hpp"
#include "cli/support/waiter.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kFilesNamed = 3;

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

uint64_t entry_point_of(const Process& process) {
  const std::string vector = contents(process.folder() + "/auxv");
  for (size_t at = 0; at + sizeof(Elf64_auxv_t) <= vector.size(); at += sizeof(Elf64_auxv_t)) {
    Elf64_auxv_t entry;
    std::memcpy(&entry, &vector[at], sizeof entry);
    if (entry.a_type == AT_ENTRY) return entry.a_un.a_val;
  }
  return 0;
}

std::string place_of(const Location& location) {
  if (location.module == nullptr) return formatted("0x%" PRIx64, location.address);
  return printable(location.module->name()) +
         formatted("+0x%" PRIx64, location.address - location.module->bias);
}

std::string sentence_about(const std::string& problem, const std::vector<const Module*>& modules) {
  std::string names;
  for (size_t index = 0; index < std::min(modules.size(), kFilesNamed); ++index) {
    names += (index == 0 ? "" : ", ") + printable(modules[index]->name());
  }
  if (modules.size() > kFilesNamed)
    names += formatted(" and %zu more", modules.size() - kFilesNamed);
  return "Names or lines are missing for " + names + ", where addresses stand in: " + problem + ".";
}

}  // namespace

Symbols::Symbols(const Process& process, Allowance& allowance)
    : process_(process), allowance_(allowance), target_files_(process) {
  list_files();
  program_ = find_program();
}

void Symbols::list_files() {
  Allowance passing = allowance_;
  for (Module& module : find_modules(process_, process_.mappings(passing), passing)) {
    const uint64_t start = module.first.start;
    if (files_.contains(start)) continue;
    allowance_.spend_on_item(module.first.path.size());
    files_.emplace(start, File{std::move(module)});
  }
}

// Its place among the others says nothing: a static PIE lies above them, and so does any program
// under an unlimited stack. If it was started as an argument of the loader, the entry is that
// one's.
const Module* Symbols::find_program() {
  const File* entered = file_at(entry_point_of(process_));
  if (entered == nullptr) return nullptr;
  if (entered->module.names_loader || !entered->module.name().starts_with("ld-")) {
    return &entered->module;
  }
  for (const auto& [_, file] : files_) {
    if (file.module.names_loader && file.module.name().find(".so") == std::string_view::npos) {
      return &file.module;
    }
  }
  return &entered->module;
}

bool Symbols::has_python() const {
  return std::ranges::any_of(
      files_, [](const auto& entry) { return is_python(entry.second.module.name()); });
}

Symbols::File* Symbols::file_at(uint64_t address) {
  const auto after = files_.upper_bound(address);
  if (after == files_.begin()) return nullptr;
  File& file = std::prev(after)->second;
  return address < file.module.end ? &file : nullptr;
}

void Symbols::open_files(const Sites& sites) {
  bool listed = false;
  for (const auto& [_, site] : sites) {
    for (const uint64_t address : *site.stack) {
      if (file_at(address - 1) == nullptr && !std::exchange(listed, true)) list_files();
      File* file = file_at(address - 1);
      if (file == nullptr || std::exchange(file->tried, true)) continue;
      file->descriptor = target_files_.open_module(file->module);
    }
  }
}

std::vector<std::string> Symbols::find_names(const std::vector<const Addresses*>& stacks) {
  for (const Addresses* stack : stacks) {
    for (const uint64_t address : *stack) {
      if (locations_.try_emplace(address - 1).second) allowance_.spend_on_item(0);
    }
  }
  for (auto& [address, location] : locations_) {
    File* file = file_at(address);
    location = {address, file != nullptr ? &file->module : nullptr, std::vector<Frame>(1)};
    if (file != nullptr) file->wanted.push_back(address);
  }

  const double deadline = steady_time() + kSecondsForAllFiles;
  std::map<std::string, std::vector<const Module*>> problems;
  for (const auto& [_, file] : files_) {
    if (file.wanted.empty()) continue;
    const Question question{file.module, file.descriptor,
                            target_files_.path_inside(file.module.first.path), file.wanted};
    Answer answer = look_up(question, target_files_, deadline, allowance_);
    if (!answer.problem.empty()) problems[answer.problem].push_back(&file.module);
    for (size_t index = 0; index < file.wanted.size(); ++index) {
      if (answer.frames[index].empty()) continue;
      locations_[file.wanted[index]].frames = std::move(answer.frames[index]);
    }
  }
  for (auto& [_, location] : locations_) {
    for (Frame& frame : location.frames) {
      if (!frame.function.empty()) continue;
      frame.function = place_of(location);
      allowance_.spend(frame.function.size());
    }
  }
  std::vector<std::string> sentences;
  for (const auto& [problem, modules] : problems) {
    sentences.push_back(sentence_about(problem, modules));
  }
  return sentences;
}

std::vector<const Location*> Symbols::resolve(const Addresses& stack) const {
  std::vector<const Location*> locations;
  for (const uint64_t return_address : stack) {
    const Location& location = locations_.at(return_address - 1);
    const bool ours = location.module != nullptr && location.module->record_version != 0 &&
                      is_allocator(location.frames.back().symbol);
    if (!ours || !locations.empty()) locations.push_back(&location);
  }
  return locations;
}

}  // namespace poolalloc::cli
