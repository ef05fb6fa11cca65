// Names and writes the profile's file.
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstring>
#include <utility>

#include "base/confinement.hpp"
#include "base/options.hpp"
#include "base/parse.hpp"
#include "base/system_call.hpp"
#include "base/text.hpp"
#include "os/file.hpp"
#include "os/libc.hpp"
#include "os/metadata.hpp"
#include "profile/profile.hpp"
#include "profile/sites.hpp"

namespace poolalloc::profile {
namespace {

constexpr uint64_t kMostNamesTried = 10'000;

struct Path {
  std::string_view view() const { return {text, length}; }

  size_t length;
  char text[PATH_MAX];
};

struct Destination {
  Path stem;        // the option's path, made absolute; empty if that was too long
  int start_error;  // what start_profiler has reported
  Path file;
  long file_owner;  // the process that created it, or 0
  Path peak;
  long peak_owner;
  Path next_peak;  // being written
};

constinit Lock lock;  // one writer at a time; guards *destination
constinit Destination* destination = nullptr;

int append_to_path(void* context, std::string_view piece) {
  Path& path = *static_cast<Path*>(context);
  if (piece.size() >= sizeof path.text - path.length) return ENAMETOOLONG;
  std::memcpy(path.text + path.length, piece.data(), piece.size());
  path.length += piece.size();
  path.text[path.length] = '\0';
  return 0;
}

// Returns 0 or ENAMETOOLONG.
template <typename... Pieces>
int compose(Path& path, Pieces... pieces) {
  path.length = 0;
  Text text(append_to_path, &path);
  return (text << ... << pieces).flush();
}

// ".1234", then ".1234.1" and so on: process ids repeat, above all in containers.
struct Suffix {
  long process;
  uint64_t attempt;

  friend Text& operator<<(Text& text, Suffix suffix) {
    text << "." << suffix.process;
    return suffix.attempt != 0 ? text << "." << suffix.attempt : text;
  }
};

// Calls claim(suffix) until it returns something other than EEXIST.
template <typename Claim>
int find_free_name(long process, Claim claim) {
  int error = EEXIST;
  for (uint64_t attempt = 0; error == EEXIST && attempt < kMostNamesTried; ++attempt) {
    error = claim(Suffix{process, attempt});
  }
  return error;
}

void report(std::string_view path, int error) {
  const char* cause = os::libc::describe_error(error);
  Text out(STDERR_FILENO);
  out << "poolalloc: cannot write the heap profile " << path << ": ";
  (cause != nullptr ? out << cause : out << "errno " << error) << "\n";
}

// Copies the option now, because the program may change its folder or overwrite its environment.
int remember_stem() {
  const std::string_view stem = trim(options.profile);
  char* current = destination->file.text;
  const bool prefixed =
      !stem.starts_with('/') && system_call(SYS_getcwd, current, PATH_MAX) > 0 && current[0] == '/';
  // A folder gets files with a visible name.
  const int error = compose(destination->stem, prefixed ? current : "", prefixed ? "/" : "", stem,
                            stem.ends_with('/') ? "heap" : "");
  if (error != 0) destination->stem.length = 0;
  return error;
}

// Removes and returns everything up to and including the last slash.
std::string_view take_folder(std::string_view& path) { return take(path, path.rfind('/') + 1); }

int check_folder() {
  std::string_view stem = destination->stem.view();
  const std::string_view folder = take_folder(stem);
  if (folder.empty()) return 0;
  compose(destination->file, folder);
  return static_cast<int>(
      -system_call(SYS_faccessat, AT_FDCWD, destination->file.text, W_OK | X_OK));
}

// Creates STEM.PID, or the first free name after it.
int claim_name() {
  if (destination == nullptr) return ENOMEM;
  if (destination->stem.length == 0) return ENAMETOOLONG;
  const long self = system_call(SYS_getpid);
  if (destination->file_owner == self) return 0;
  const int error = find_free_name(self, [](Suffix suffix) {
    const int too_long = compose(destination->file, destination->stem.view(), suffix);
    if (too_long != 0) return too_long;
    return os::File(destination->file.text, O_WRONLY | O_CREAT | O_EXCL).error();
  });
  destination->file_owner = error == 0 ? self : 0;
  return error;
}

// pprof needs the mappings to find each address's file.
void print_mappings(Text& out, std::span<char> buffer) {
  out << "\nMAPPED_LIBRARIES:\n";
  // The first is empty once the main thread has ended, and emulators fake only the first.
  for (const bool of_thread : {false, true}) {
    const os::File maps(of_thread ? "/proc/thread-self/maps" : "/proc/self/maps");
    bool found = false;
    for (size_t size = 0; (size = maps.read(buffer)) != 0; found = true) {
      out << std::string_view(buffer.data(), size);
    }
    if (found) return;
  }
}

// A write takes five system calls, and the caller's stack may be too small for a long buffer.
struct Buffers {
  Text* file;
  size_t used;
  char output[12 * kKiB];
  char input[4 * kKiB - kLineBytes];

  static int collect(void* context, std::string_view piece) {
    Buffers& self = *static_cast<Buffers*>(context);
    if (piece.size() > sizeof output - self.used) self.write();
    std::memcpy(self.output + self.used, piece.data(), piece.size());
    self.used += piece.size();
    return 0;
  }
  void write() { *file << std::string_view(output, std::exchange(used, 0)); }
};

int print_profile(const os::File& file, History history) {
  auto* buffers = static_cast<Buffers*>(os::allocate_metadata(sizeof(Buffers)));
  if (buffers == nullptr) return ENOMEM;
  Text to_file(file.descriptor());
  buffers->file = &to_file;
  Text out(Buffers::collect, buffers);
  print_sites(out, history);
  print_mappings(out, buffers->input);
  out.flush();
  buffers->write();
  os::free_metadata(buffers, sizeof(Buffers));
  return to_file.flush();
}

// Writes beside the peak profile and renames. Whoever has created the new file is the only one who
// may create the profile itself, so the first time there is no race between looking and renaming.
int replace_peak(bool first) {
  const char* peak = destination->peak.text;
  const char* next = destination->next_peak.text;
  const os::File file(next, O_WRONLY | O_CREAT | O_EXCL);
  if (file.error() != 0) return file.error();
  const bool taken = first && system_call(SYS_faccessat, AT_FDCWD, peak, F_OK) == 0;
  int error = taken ? EEXIST : print_profile(file, History::kLiveOnly);
  // Renaming a file over another makes ext4 write it to disk first, and malloc would wait for that.
  constexpr int kExchange = 2;
  const bool exchanged = error == 0 && !first &&
                         system_call(SYS_renameat2, AT_FDCWD, next, AT_FDCWD, peak, kExchange) == 0;
  if (error == 0 && !exchanged) {
    error = static_cast<int>(-system_call(SYS_renameat, AT_FDCWD, next, AT_FDCWD, peak));
  }
  if (error != 0 || exchanged) system_call(SYS_unlinkat, AT_FDCWD, next, 0);
  return error;
}

// FOLDER/.NAME.PID.peak: hidden, so that no shell pattern for the other profiles matches it.
int create_peak(Suffix suffix) {
  std::string_view name = destination->stem.view();
  const std::string_view folder = take_folder(name);
  int error = compose(destination->peak, folder, ".", name, suffix, ".peak");
  if (error == 0) error = compose(destination->next_peak, destination->peak.view(), ".new");
  return error != 0 ? error : replace_peak(true);
}

void write_peak() {
  const Permit permit;
  if (!permit || destination == nullptr || destination->stem.length == 0) return;
  const long self = system_call(SYS_getpid);
  if (destination->peak_owner == self) {
    replace_peak(false);
  } else if (find_free_name(self, create_peak) == 0) {
    destination->peak_owner = self;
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
  // Our own name is easy to guess, and somebody may have put a link or a FIFO there since.
  const int flags = O_WRONLY | O_CREAT | O_TRUNC | (path == nullptr ? O_NOFOLLOW | O_NONBLOCK : 0);
  if (path == nullptr) {
    if (const int error = claim_name(); error != 0) return error;
    path = destination->file.text;
  }
  const os::File file(path, flags);
  return file.error() != 0 ? file.error() : print_profile(file, History::kAll);
}

bool try_write_peak_profile() {
  if (!lock.try_lock()) return false;
  write_peak();
  lock.unlock();
  return true;
}

void write_profile_at_exit() {
  const int error = write_profile(nullptr);
  if (error == 0) return;
  const Guard guard(lock);
  if (destination == nullptr) {
    report(options.profile, error);
  } else if (error != destination->start_error) {
    report(destination->file.view(), error);
  }
}

void for_each_profile_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::profile
