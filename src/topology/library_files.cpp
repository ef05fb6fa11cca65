#include "topology/library_files.hpp"

#include <dlfcn.h>
#include <sys/stat.h>

#include <optional>
#include <utility>

#include "base/system_call.hpp"
#include "os/file.hpp"
#include "os/libc.hpp"
#include "topology/loader.hpp"

namespace poolalloc::topology {
namespace {

using FileId = std::pair<dev_t, ino_t>;

constinit std::optional<FileId> first_root;

FileId current_root() {
  struct stat status = {};
  system_call(SYS_newfstatat, AT_FDCWD, +"/", &status, 0);
  return {status.st_dev, status.st_ino};
}

}  // namespace

void remember_root() { first_root = current_root(); }

const char* trusted_libc_path() {
  if (first_root.has_value() && *first_root != current_root()) return nullptr;
  Dl_info libc;
  const Loader loader;
  if (!loader.found() || loader.locate(os::libc::inner_address(), &libc) == 0) return nullptr;
  // These hold the sizes of all segments, and the build id.
  char headers[2048];
  const std::string_view running(static_cast<const char*>(libc.dli_fbase), sizeof headers);
  return os::read_file(libc.dli_fname, headers) == running ? libc.dli_fname : nullptr;
}

}  // namespace poolalloc::topology
