// Names and writes the profile's file.
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstring>

#include "base/options.hpp"
#include "base/parse.hpp"
#include "base/system_call.hpp"
#include "base/text.hpp"
#include "os/file.hpp"
#include "os/metadata.hpp"
#include "profile/profile.hpp"
#include "profile/sites.hpp"

namespace poolalloc::profile {
namespace {

constexpr uint64_t kMostNamesTried = 10'000;

struct Destination {
  long owner;          // the process that created the file `path`, or 0
  int start_error;     // what start_profiler has reported
  size_t stem_length;  // of the option's path, made absolute; 0 if that was too long
  size_t length;
  char path[PATH_MAX];
};

constinit Lock lock;  // one writer at a time; guards *destination
constinit Destination* destination = nullptr;

int append_to_path(void* /*context*/, std::string_view piece) {
  if (piece.size() >= sizeof destination->path - destination->length) return ENAMETOOLONG;
  std::memcpy(destination->path + destination->length, piece.data(), piece.size());
  destination->length += piece.size();
  destination->path[destination->length] = '\0';
  return 0;
}

void report(std::string_view path, int error) {
  // Unlike strerror, this never loads a translation, which would allocate.
#if __GLIBC_PREREQ(2, 32)
  const char* cause = strerrordesc_np(error);
#else
  const char* cause = nullptr;
#endif
  Text out(STDERR_FILENO);
  out << "poolalloc: cannot write the heap profile " << path << ": ";
  (cause != nullptr ? out << cause : out << "errno " << error) << "\n";
}

// Copies the option now, because the program may change its folder or overwrite its environment.
int remember_stem() {
  const std::string_view stem = trim(options.profile);
  Text path(append_to_path, nullptr);
  if (!stem.starts_with('/')) {
    const long size = system_call(SYS_getcwd, destination->path, sizeof destination->path);
    if (size > 0 && destination->path[0] == '/') {
      destination->length = size - 1;
      path << "/";
    }
  }
  // A folder gets files with a visible name.
  const int error = (path << stem << (stem.ends_with('/') ? "heap" : "")).flush();
  if (error == 0) destination->stem_length = destination->length;
  return error;
}

int check_folder() {
  char* slash = std::strrchr(destination->path, '/');
  if (slash == nullptr) return 0;
  const char next = slash[1];
  slash[1] = '\0';
  const long result = system_call(SYS_faccessat, AT_FDCWD, destination->path, W_OK | X_OK);
  slash[1] = next;
  return static_cast<int>(-result);
}

// Creates STEM.PID. Process ids repeat, above all in containers, so if that is taken, STEM.PID.1
// and so on.
int claim_name() {
  if (destination == nullptr) return ENOMEM;
  if (destination->stem_length == 0) return ENAMETOOLONG;
  const long self = system_call(SYS_getpid);
  if (destination->owner == self) return 0;
  int error = EEXIST;
  for (uint64_t attempt = 0; error == EEXIST && attempt < kMostNamesTried; ++attempt) {
    destination->length = destination->stem_length;
    Text path(append_to_path, nullptr);
    path << "." << self;
    if (attempt != 0) path << "." << attempt;
    error = path.flush();
    if (error == 0) error = os::File(destination->path, O_WRONLY | O_CREAT | O_EXCL).error();
  }
  destination->owner = error == 0 ? self : 0;
  return error;
}

// pprof needs the mappings to find each address's file.
void print_mappings(Text& out) {
  out << "\nMAPPED_LIBRARIES:\n";
  // The first is empty once the main thread has ended, and emulators fake only the first.
  for (const bool of_thread : {false, true}) {
    const os::File maps(of_thread ? "/proc/thread-self/maps" : "/proc/self/maps");
    char buffer[1024];
    bool found = false;
    for (size_t size = 0; (size = maps.read(buffer)) != 0; found = true) {
      out << std::string_view(buffer, size);
    }
    if (found) return;
  }
}

}  // namespace

void start_profiler() {
  destination = static_cast<Destination*>(os::allocate_metadata(sizeof(Destination)));
  if (destination == nullptr) return;
  // Complain now: at exit the run is wasted, and many programs have closed stderr by then.
  int error = remember_stem();
  if (error == 0) error = check_folder();
  if (error != 0) report(trim(options.profile), error);
  destination->start_error = error;
}

int write_profile(const char* path) {
  if (options.profile == nullptr) return ENOTSUP;
  const Guard guard(lock);
  if (path == nullptr) {
    if (const int error = claim_name(); error != 0) return error;
    path = destination->path;
  }
  const os::File file(path, O_WRONLY | O_CREAT | O_TRUNC);
  if (file.error() != 0) return file.error();
  Text out(file.descriptor());
  print_sites(out);
  print_mappings(out);
  return out.flush();
}

void write_profile_at_exit() {
  const int error = write_profile(nullptr);
  if (error == 0) return;
  const Guard guard(lock);
  if (destination == nullptr) {
    report(options.profile, error);
  } else if (error != destination->start_error) {
    report(destination->path, error);
  }
}

void for_each_profile_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::profile
