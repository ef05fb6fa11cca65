#include "cli/allocators.hpp"

#include <dlfcn.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>
#include <cstring>

#include "cli/failure.hpp"
#include "os/libc.hpp"

namespace poolalloc::cli {
namespace {

struct KnownLibrary {
  const char* name;
  const char* file;
};

// The first file found for a name wins.
constexpr KnownLibrary kKnownLibraries[] = {
    {"jemalloc", "libjemalloc.so.2"},   {"mimalloc", "libmimalloc.so.3"},
    {"mimalloc", "libmimalloc.so.2"},   {"gperftools", "libtcmalloc_minimal.so.4"},
    {"gperftools", "libtcmalloc.so.4"}, {"snmalloc", "libsnmallocshim.so"},
};

std::string glibc_library() {
  Dl_info info{};
  if (dladdr(os::libc::inner_address(), &info) == 0) {
    throw Failure(kCannotPrepare, "cannot tell where the C library is");
  }
  return info.dli_fname;
}

// Asking the loader would mean loading the allocators into this process.
std::vector<std::string> library_directories(const std::string& glibc) {
  std::vector<std::string> directories;
  const char* variable = std::getenv("LD_LIBRARY_PATH");
  const std::string path = variable != nullptr ? variable : "";
  for (size_t start = 0, end = 0; start < path.size(); start = end + 1) {
    end = std::min(path.find(':', start), path.size());
    if (path[start] == '/') directories.push_back(path.substr(start, end - start));
  }
  directories.insert(directories.end(),
                     {"/usr/local/lib", "/usr/local/lib64", glibc.substr(0, glibc.rfind('/'))});
  return directories;
}

}  // namespace

std::vector<Allocator> find_peers() {
  std::vector<Allocator> peers = {{os::libc::kName, glibc_library(), {}}};
  const std::vector<std::string> directories = library_directories(peers[0].library);
  for (const KnownLibrary& known : kKnownLibraries) {
    for (const std::string& directory : directories) {
      const std::string library = directory + "/" + known.file;
      if (peers.back().name != known.name && access(library.c_str(), R_OK) == 0) {
        peers.push_back({known.name, library, {}});
      }
    }
  }
  return peers;
}

Allocator named_allocator(const std::string& argument) {
  const size_t equals = argument.find('=');
  const bool has_name = equals != 0 && equals < argument.find('/');
  const std::string path = has_name ? argument.substr(equals + 1) : argument;
  char library[PATH_MAX];
  if (realpath(path.c_str(), library) == nullptr) {
    throw Failure(kWrongUsage, "cannot use the library '" + path + "': " + std::strerror(errno));
  }
  return {has_name ? argument.substr(0, equals) : path.substr(path.rfind('/') + 1), library, {}};
}

bool is_glibc(const Allocator& allocator) { return same_file(allocator.library, glibc_library()); }

bool same_file(const std::string& one, const std::string& other) {
  struct stat first {};
  struct stat second {};
  return stat(one.c_str(), &first) == 0 && stat(other.c_str(), &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

}  // namespace poolalloc::cli
