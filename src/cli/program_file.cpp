#include "cli/program_file.hpp"

#include <elf.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <climits>
#include <cstring>
#include <vector>

#include "base/parse.hpp"
#include "cli/failure.hpp"
#include "cli/locate.hpp"

namespace poolalloc::cli {
namespace {

#ifdef __aarch64__
constexpr int kOwnMachine = EM_AARCH64;
#else
constexpr int kOwnMachine = EM_X86_64;
#endif

// The kernel's limits on a #! line and on scripts that interpret scripts.
constexpr size_t kScriptLineBytes = 256;
constexpr int kInterpreterDepth = 5;

// A damaged file may claim any size for a section.
constexpr uint64_t kMostTableBytes = 64 << 20;

// Shorter than `bytes` at the end of the file, and empty if it cannot be read.
std::string read_part(const std::string& path, uint64_t offset, size_t bytes) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (descriptor < 0) return {};
  std::string part(bytes, '\0');
  const ssize_t count = pread(descriptor, part.data(), bytes, static_cast<off_t>(offset));
  close(descriptor);
  part.resize(std::max<ssize_t>(count, 0));
  return part;
}

template <typename Record>
bool read_record(const std::string& path, uint64_t offset, Record& record) {
  const std::string part = read_part(path, offset, sizeof record);
  std::memcpy(&record, part.data(), part.size());
  return part.size() == sizeof record;
}

std::string_view name_of(std::string_view path) { return path.substr(path.rfind('/') + 1); }

// Empty unless `path` is a script.
std::string interpreter_of(const std::string& path) {
  const std::string start = read_part(path, 0, kScriptLineBytes);
  std::string_view text = start;
  if (!take_prefix(text, "#!")) return {};
  std::string_view line = trim(take_field(text, '\n'));
  std::string interpreter(take(line, line.find_first_of(" \t")));
  if (name_of(interpreter) != "env") return interpreter;
  try {
    return find_command(std::string(trim(line)));
  } catch (const Failure&) {  // an option of env's, or a mistake that env will report
    return interpreter;
  }
}

// What the kernel, or env, loads to run `path`.
std::string executable_for(std::string path) {
  for (int depth = 0; depth < kInterpreterDepth; ++depth) {
    std::string interpreter = interpreter_of(path);
    if (interpreter.empty()) break;
    path = std::move(interpreter);
  }
  return path;
}

// The loader ignores LD_PRELOAD's paths when a program starts with more rights than its caller.
const char* privilege_obstacle(const std::string& path) {
  struct stat status {};
  struct statvfs mount {};
  if (stat(path.c_str(), &status) != 0) return nullptr;
  if (statvfs(path.c_str(), &mount) == 0 && (mount.f_flag & ST_NOSUID) != 0) return nullptr;
  if ((status.st_mode & S_ISUID) != 0 && status.st_uid != getuid()) return "is setuid";
  if ((status.st_mode & S_ISGID) != 0 && status.st_gid != getgid()) return "is setgid";
  if (getuid() != 0 && getxattr(path.c_str(), "security.capability", nullptr, 0) > 0) {
    return "has file capabilities";
  }
  return nullptr;
}

std::optional<Elf64_Ehdr> header_of(const std::string& path) {
  Elf64_Ehdr header{};
  const bool is_elf =
      read_record(path, 0, header) && std::memcmp(header.e_ident, ELFMAG, SELFMAG) == 0;
  return is_elf ? std::optional(header) : std::nullopt;
}

bool is_native(const Elf64_Ehdr& header) {
  return header.e_ident[EI_CLASS] == ELFCLASS64 && header.e_machine == kOwnMachine;
}

// Empty if it names none, and nothing if the file is damaged.
std::optional<std::string> loader_of(const std::string& path, const Elf64_Ehdr& header) {
  for (uint64_t index = 0; index < header.e_phnum; ++index) {
    Elf64_Phdr segment{};
    if (!read_record(path, header.e_phoff + index * header.e_phentsize, segment)) return {};
    if (segment.p_type != PT_INTERP) continue;
    const std::string loader = read_part(path, segment.p_offset, PATH_MAX);
    return loader.substr(0, loader.find('\0'));
  }
  return "";
}

// Null if the name is no loader's that we know.
const char* libc_of(std::string_view loader) {
  const std::string_view name = name_of(loader);
  if (name.starts_with("ld-linux") || name == "ld.so") return "glibc";
  if (name.starts_with("ld-musl")) return "musl";
  if (name.find("uClibc") != std::string_view::npos) return "uClibc";
  return name == "linker64" ? "Bionic" : nullptr;
}

const char* format_obstacle(const std::string& path) {
  const auto header = header_of(path);
  if (!header) return nullptr;
  if (!is_native(*header)) return "is built for another architecture";
  // The loader names no interpreter either, yet preloads when it is run as a program.
  return loader_of(path, *header) == "" && libc_of(path) == nullptr ? "is statically linked"
                                                                    : nullptr;
}

class Sections {
 public:
  explicit Sections(std::string path) : path_(std::move(path)) {
    const auto header = header_of(path_);
    if (!header || !is_native(*header)) return;
    const std::string table =
        read_part(path_, header->e_shoff, header->e_shnum * sizeof(Elf64_Shdr));
    headers_.resize(table.size() / sizeof(Elf64_Shdr));
    table.copy(reinterpret_cast<char*>(headers_.data()), headers_.size() * sizeof(Elf64_Shdr));
    names_ = contents(header->e_shstrndx);
  }

  bool exports(std::string_view name) const {
    const auto section = std::ranges::find(headers_, uint32_t{SHT_DYNSYM}, &Elf64_Shdr::sh_type);
    if (section == headers_.end()) return false;
    const std::string table = contents(section - headers_.begin());
    const std::string names = contents(section->sh_link);
    for (size_t at = 0; at + sizeof(Elf64_Sym) <= table.size(); at += sizeof(Elf64_Sym)) {
      Elf64_Sym symbol{};
      std::memcpy(&symbol, &table[at], sizeof symbol);
      const bool defined = symbol.st_shndx != SHN_UNDEF && symbol.st_name < names.size();
      if (defined && name == &names[symbol.st_name]) return true;
    }
    return false;
  }

  // In pieces, as the peak of this process becomes that of the program which it runs.
  bool holds(std::string_view section_name, std::string_view text) const {
    constexpr size_t kPieceBytes = 64 << 10;
    const auto section = std::ranges::find_if(headers_, [&](const Elf64_Shdr& header) {
      return header.sh_name < names_.size() && section_name == &names_[header.sh_name];
    });
    const size_t size = section != headers_.end() ? std::min(section->sh_size, kMostTableBytes) : 0;
    for (size_t at = 0; at < size; at += kPieceBytes) {
      const std::string piece =
          read_part(path_, section->sh_offset + at, std::min(kPieceBytes + text.size(), size - at));
      if (memmem(piece.data(), piece.size(), text.data(), text.size()) != nullptr) return true;
    }
    return false;
  }

 private:
  std::string contents(size_t index) const {
    if (index >= headers_.size()) return {};
    return read_part(path_, headers_[index].sh_offset,
                     std::min(headers_[index].sh_size, kMostTableBytes));
  }

  std::string path_;
  std::vector<Elf64_Shdr> headers_;
  std::string names_;
};

}  // namespace

std::optional<std::string> preload_obstacle(const std::string& path) {
  const std::string program = executable_for(path);
  const char* obstacle = privilege_obstacle(program);
  if (obstacle == nullptr) obstacle = format_obstacle(program);
  if (obstacle == nullptr) return std::nullopt;
  return program + " " + obstacle;
}

std::optional<std::string> libc_obstacle(const std::string& path) {
#ifdef __GLIBC__
  constexpr std::string_view kOwnLibc = "glibc";
#else
  constexpr std::string_view kOwnLibc = "musl";
#endif
  const std::string program = executable_for(path);
  const auto header = header_of(program);
  if (!header || !is_native(*header)) return {};
  const char* libc = libc_of(loader_of(program, *header).value_or(""));
  if (libc == nullptr || libc == kOwnLibc) return {};
  return program + " is built for " + libc + ", and this poolalloc for " + std::string(kOwnLibc);
}

std::optional<std::string> own_malloc_holder(const std::string& path) {
  std::string program = executable_for(path);
  if (!Sections(program).exports("malloc")) return {};
  return program;
}

std::optional<std::string> bundled_jemalloc_holder(const std::string& path) {
  std::string program = executable_for(path);
  const Sections sections(program);
  // Whatever the prefix, its inner names have the first, and its messages start with the second.
  // This command must not hold that whole, or it would take itself for such a program.
  const bool found = sections.holds(".strtab", "je_malloc") ||
                     sections.holds(".rodata", std::string(1, '<').append("jemalloc>: "));
  return found ? std::optional(std::move(program)) : std::nullopt;
}

bool is_python(std::string_view path) {
  std::string_view name = name_of(path);
  take_prefix(name, "lib");
  return take_prefix(name, "python") && (name.empty() || (name[0] >= '0' && name[0] <= '9'));
}

bool runs_python(const std::string& path) { return is_python(executable_for(path)); }

}  // namespace poolalloc::cli
