#include "cli/locate.hpp"

#include <elf.h>
#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>
#include <cstring>
#include <string_view>

#include "cli/failure.hpp"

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

// A damaged file may claim any size for a table of symbols.
constexpr uint64_t kMostTableBytes = 64 << 20;

// Empty if there is no such file.
std::string real_path(const char* path) {
  char resolved[PATH_MAX];
  return realpath(path, resolved) != nullptr ? resolved : "";
}

std::string own_directory() {
  std::string self = real_path("/proc/self/exe");
  if (self.empty()) self = real_path(reinterpret_cast<const char*>(getauxval(AT_EXECFN)));
  return self.substr(0, self.rfind('/'));
}

// 0, or the errno value that describes why `path` cannot be run.
int execution_error(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return errno;
  if (S_ISDIR(status.st_mode)) return EISDIR;
  return access(path.c_str(), X_OK) == 0 ? 0 : errno;
}

Failure cannot_run(const std::string& path, int error) {
  return {error == ENOENT ? kNotFound : kCannotExecute,
          "cannot run '" + path + "': " + std::strerror(error)};
}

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

// Empty unless `path` is a script.
std::string interpreter_of(const std::string& path) {
  const std::string line = read_part(path, 0, kScriptLineBytes);
  if (!line.starts_with("#!")) return {};
  const size_t start = std::min(line.find_first_not_of(" \t", 2), line.size());
  return line.substr(start, line.find_first_of(" \t\n", start) - start);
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

const char* format_obstacle(const std::string& path) {
  Elf64_Ehdr header{};
  if (!read_record(path, 0, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) {
    return nullptr;
  }
  if (header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_machine != kOwnMachine) {
    return "is built for another architecture";
  }
  for (uint64_t index = 0; index < header.e_phnum; ++index) {
    Elf64_Phdr segment{};
    if (!read_record(path, header.e_phoff + index * header.e_phentsize, segment)) return nullptr;
    if (segment.p_type == PT_INTERP) return nullptr;
  }
  // The loader names no interpreter either, yet preloads when it is run as a program.
  const std::string_view name = std::string_view(path).substr(path.rfind('/') + 1);
  return name.starts_with("ld-linux") || name == "ld.so" ? nullptr : "is statically linked";
}

bool defines_malloc(const std::string& path) {
  Elf64_Ehdr header{};
  if (!read_record(path, 0, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) {
    return false;
  }
  const auto read_section = [&](uint64_t index, Elf64_Shdr& section) {
    return read_record(path, header.e_shoff + index * header.e_shentsize, section);
  };
  const auto contents = [&](const Elf64_Shdr& section) {
    return read_part(path, section.sh_offset, std::min(section.sh_size, kMostTableBytes));
  };
  Elf64_Shdr symbols{};
  Elf64_Shdr strings{};
  for (uint64_t index = 0; symbols.sh_type != SHT_DYNSYM; ++index) {
    if (index == header.e_shnum || !read_section(index, symbols)) return false;
  }
  if (!read_section(symbols.sh_link, strings)) return false;
  const std::string table = contents(symbols);
  const std::string names = contents(strings);
  for (size_t at = 0; at + sizeof(Elf64_Sym) <= table.size(); at += sizeof(Elf64_Sym)) {
    Elf64_Sym symbol{};
    std::memcpy(&symbol, &table[at], sizeof symbol);
    if (symbol.st_shndx != SHN_UNDEF && symbol.st_name < names.size() &&
        std::strcmp(&names[symbol.st_name], "malloc") == 0) {
      return true;
    }
  }
  return false;
}

// What the kernel loads to run `path`.
std::string executable_for(std::string path) {
  for (int depth = 0; depth < kInterpreterDepth; ++depth) {
    std::string interpreter = interpreter_of(path);
    if (interpreter.empty()) break;
    path = std::move(interpreter);
  }
  return path;
}

std::string prepend_to_variable(const std::string& name, const std::string& entry) {
  const char* old = std::getenv(name.c_str());
  return name + "=" + entry + (old != nullptr && *old != '\0' ? std::string(":") + old : "");
}

}  // namespace

std::string find_library() {
  const std::string here = own_directory();
  const std::string places[] = {here, here + "/" POOLALLOC_BIN_TO_LIB, POOLALLOC_LIBDIR};
  std::string tried;
  for (const std::string& place : places) {
    std::string library = real_path((place + "/" POOLALLOC_SONAME).c_str());
    if (!library.empty() && access(library.c_str(), R_OK) == 0) return library;
    tried += (tried.empty() ? "" : ", ") + place;
  }
  throw Failure(kCannotPrepare, "cannot find a readable " POOLALLOC_SONAME "; looked in " + tried);
}

std::string find_command(const std::string& name) {
  if (name.find('/') != std::string::npos) {
    if (const int error = execution_error(name)) throw cannot_run(name, error);
    return name;
  }
  const char* variable = std::getenv("PATH");
  const std::string path = variable != nullptr ? variable : "/bin:/usr/bin";
  std::string refused;
  for (size_t start = 0, end = 0; start <= path.size(); start = end + 1) {
    end = std::min(path.find(':', start), path.size());
    std::string candidate = (end == start ? "." : path.substr(start, end - start)) + "/" + name;
    const int error = execution_error(candidate);
    if (error == 0) return candidate;
    // An unsearchable directory on PATH gives EACCES too, but holds nothing that we know of.
    if (error == EACCES && refused.empty() && access(candidate.c_str(), F_OK) == 0) {
      refused = candidate;
    }
  }
  if (!refused.empty()) throw cannot_run(refused, EACCES);
  std::string message = "command '" + name + "' not found on PATH";
  if (execution_error("./" + name) == 0) {
    message += "; did you mean ./" + name + "?";
  } else if (name.find(' ') != std::string::npos) {
    message += "; give each argument as a word of its own, or use sh -c";
  } else if (name.find('=') != std::string::npos) {
    message += "; to set a variable, use env " + name + " COMMAND";
  }
  throw Failure(kNotFound, message);
}

std::optional<std::string> preload_obstacle(const std::string& path) {
  const std::string program = executable_for(path);
  const char* obstacle = privilege_obstacle(program);
  if (obstacle == nullptr) obstacle = format_obstacle(program);
  if (obstacle == nullptr) return std::nullopt;
  return program + " " + obstacle;
}

std::optional<std::string> own_malloc_holder(const std::string& path) {
  std::string program = executable_for(path);
  return defines_malloc(program) ? std::optional(std::move(program)) : std::nullopt;
}

std::vector<std::string> preload_settings(const std::string& library) {
  if (library.find_first_of(" :") == std::string::npos) {
    return {prepend_to_variable("LD_PRELOAD", library)};
  }
  // The loader splits LD_PRELOAD at spaces and colons, LD_LIBRARY_PATH at colons and semicolons,
  // and knows no escapes.
  const size_t slash = library.rfind('/');
  const std::string name = library.substr(slash + 1);
  if (library.find_first_of(":;") != std::string::npos || name.find(' ') != std::string::npos) {
    throw Failure(kCannotPrepare, "the loader cannot preload '" + library +
                                      "': move it to a path without colons and spaces");
  }
  return {prepend_to_variable("LD_PRELOAD", name),
          prepend_to_variable("LD_LIBRARY_PATH", library.substr(0, slash))};
}

}  // namespace poolalloc::cli
