#include "harness/held.hpp"

#include <fcntl.h>
#include <linux/kernel-page-flags.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "harness/harness.hpp"

namespace poolalloc::bench {
namespace {

// Zeroed. It is a shared mapping, so that it counts in no figure of anonymous memory.
template <typename T>
class Scratch {
 public:
  explicit Scratch(size_t count) : bytes_(count * sizeof(T)) {
    memory_ = mmap(nullptr, bytes_, PROT_READ | PROT_WRITE,
                   MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory_ == MAP_FAILED) fail("out of memory");
    madvise(memory_, bytes_, MADV_NOHUGEPAGE);
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { munmap(memory_, bytes_); }

  [[nodiscard]] std::span<T> all() const { return {static_cast<T*>(memory_), bytes_ / sizeof(T)}; }

 private:
  size_t bytes_;
  void* memory_;
};

// One that cannot be opened reads as empty, as does that of a process which has ended.
class ProcFile {
 public:
  explicit ProcFile(const char* path) : descriptor_(open(path, O_RDONLY | O_CLOEXEC)) {}
  ProcFile(pid_t process, const char* name) : ProcFile(Text("/proc/%d/%s", process, name)) {}
  ProcFile(const ProcFile&) = delete;
  ~ProcFile() { close(descriptor_); }

  // `buffer` must be zeroed.
  [[nodiscard]] const char* text(std::span<char> buffer) const {
    size_t length = 0;
    for (ssize_t count = 1; count > 0; length += std::max<ssize_t>(count, 0)) {
      count = read(descriptor_, &buffer[length], buffer.size() - 1 - length);
    }
    return buffer.data();
  }

  // For the files that have a word for each page.
  [[nodiscard]] std::span<uint64_t> words(size_t first, std::span<uint64_t> buffer) const {
    const ssize_t bytes = pread(descriptor_, buffer.data(), buffer.size_bytes(),
                                static_cast<off_t>(first * sizeof(uint64_t)));
    return buffer.first(std::max<ssize_t>(bytes, 0) / sizeof(uint64_t));
  }

  [[nodiscard]] uint64_t word(size_t index) const {
    uint64_t value = 0;
    return words(index, {&value, 1}).empty() ? 0 : value;
  }

 private:
  int descriptor_;
};

// The lines "Name: N kB" of a file, read at one moment.
class Fields {
 public:
  explicit Fields(const ProcFile& file) : text_(file.text(buffer_)) {}

  [[nodiscard]] double mib(const char* name) const {
    const char* line = std::strstr(text_, name);
    return line == nullptr ? 0 : std::strtod(line + std::strlen(name), nullptr) / kKiB;
  }

 private:
  std::array<char, 8 * kKiB> buffer_{};
  const char* text_;
};

size_t page_size() { return static_cast<size_t>(getpagesize()); }

// Of an entry of /proc/PID/pagemap. It is 0 if the page is absent, or the reader not root.
uint64_t frame_of(uint64_t entry) { return entry >> 63 != 0 ? entry % (uint64_t{1} << 55) : 0; }

// Visits the frames of the process's anonymous pages.
template <typename Visit>
void for_each_frame(pid_t process, Visit visit) {
  constexpr uint64_t kFileOrShared = uint64_t{1} << 61;
  const Scratch<char> maps(16 * kMiB);
  const Scratch<uint64_t> entries(8 * kKiB);
  const ProcFile pagemap(process, "pagemap");
  const char* line = ProcFile(process, "maps").text(maps.all());
  for (const char* end = nullptr; (end = std::strchr(line, '\n')) != nullptr; line = end + 1) {
    char* rest = nullptr;  // the line is "FIRST-LAST rw-p ..."
    size_t page = std::strtoul(line, &rest, 16) / page_size();
    const size_t last = std::strtoul(rest + 1, &rest, 16) / page_size();
    for (; rest[1] == 'r' && rest[4] == 'p' && page < last; page += entries.all().size()) {
      const size_t count = std::min(last - page, entries.all().size());
      for (const uint64_t entry : pagemap.words(page, entries.all().first(count))) {
        if (frame_of(entry) != 0 && (entry & kFileOrShared) == 0) visit(frame_of(entry));
      }
    }
  }
}

double mib_of_pages(double pages) { return pages * static_cast<double>(page_size()) / kMiB; }

// Counts each frame once, however often it is added.
class Frames {
 public:
  void add_all_of(pid_t process) {
    for_each_frame(process, [this](uint64_t frame) { add(frame); });
  }

  [[nodiscard]] double mapped_mib() const { return mib_of_pages(mapped_); }
  [[nodiscard]] double hidden_mib() const { return mib_of_pages(hidden_); }

 private:
  static constexpr size_t kMostFrames = 16 * kGiB;
  enum Kind : uint8_t { kUnseen, kSmallPages, kHugePage };

  void add(uint64_t frame) {
    // Only in a huge page of the full size is the middle frame the tail of a compound page.
    constexpr uint64_t kInHugePage = 1 << KPF_COMPOUND_TAIL | 1 << KPF_THP | 1 << KPF_ANON;
    if (frame >= kMostFrames) fail("a page frame is out of range");
    uint8_t& bits = seen_.all()[frame / 8];
    if ((bits >> frame % 8 & 1) != 0) return;
    bits |= 1 << frame % 8;
    ++mapped_;
    const size_t stretch = frame / frames_each_;
    Kind& kind = kinds_.all()[stretch];
    if (kind == kUnseen) {
      const uint64_t middle = flags_.word(stretch * frames_each_ + frames_each_ / 2);
      kind = (middle & kInHugePage) == kInHugePage ? kHugePage : kSmallPages;
      if (kind == kHugePage) hidden_ += static_cast<double>(frames_each_);
    }
    if (kind == kHugePage) --hidden_;
  }

  size_t frames_each_ = page_size() / sizeof(uint64_t);  // in a huge page
  Scratch<uint8_t> seen_{kMostFrames / 8};
  Scratch<Kind> kinds_{kMostFrames / frames_each_};  // of each stretch that could be a huge page
  ProcFile flags_{"/proc/kpageflags"};
  double mapped_ = 0;
  double hidden_ = 0;
};

double own_hidden_mib(pid_t process) {
  Frames frames;
  frames.add_all_of(process);
  return frames.hidden_mib();
}

// It finds the children that main threads have made.
template <typename Visit>
void for_each_in_family(pid_t process, Visit visit) {  // NOLINT(misc-no-recursion)
  visit(process);
  std::array<char, 8 * kKiB> buffer{};
  const char* children = ProcFile(process, Text("task/%d/children", process)).text(buffer);
  for (char* rest = nullptr; *children != '\0'; children = rest + 1) {
    for_each_in_family(static_cast<pid_t>(std::strtol(children, &rest, 10)), visit);
  }
}

// What is on the kernel's lists of anonymous pages, and neither mapped nor in a memory file system.
double machine_hidden_mib() {
  const Fields machine(ProcFile("/proc/meminfo"));
  return machine.mib("Active(anon):") + machine.mib("Inactive(anon):") - machine.mib("AnonPages:") -
         machine.mib("Shmem:");
}

const double hidden_at_start = machine_hidden_mib();
double highest_seen = 0;

}  // namespace

bool held_is_per_process() {
  const char on_stack = 0;
  escape(&on_stack);
  const size_t page = reinterpret_cast<uintptr_t>(&on_stack) / page_size();
  const uint64_t frame = frame_of(ProcFile(getpid(), "pagemap").word(page));
  return frame != 0 && ProcFile("/proc/kpageflags").word(frame) != 0;
}

double newly_hidden_mib() {
  constexpr double kSlack = 1;  // each CPU adds to the machine's counters in batches
  const double hidden = machine_hidden_mib() - hidden_at_start;
  return hidden > kSlack ? hidden : 0;
}

double held_mib(pid_t process) {
  const Fields status(ProcFile(process, "status"));
  if (status.mib("VmRSS:") == 0) fail("cannot read the process's size from /proc");
  const double hidden = held_is_per_process() ? own_hidden_mib(process) : newly_hidden_mib();
  if (process == getpid()) highest_seen = std::max(highest_seen, status.mib("VmRSS:") + hidden);
  return status.mib("RssAnon:") + hidden;
}

double family_held_mib(pid_t ancestor) {
  if (access(Text("/proc/%d/task/%d/children", ancestor, ancestor), R_OK) != 0) {
    fail("cannot read the process's children from /proc");
  }
  if (held_is_per_process()) {
    Frames frames;
    for_each_in_family(ancestor, [&](pid_t process) { frames.add_all_of(process); });
    return frames.mapped_mib() + frames.hidden_mib();
  }
  double held = newly_hidden_mib();
  for_each_in_family(ancestor, [&](pid_t process) {
    held += Fields(ProcFile(process, "smaps_rollup")).mib("Pss_Anon:");
  });
  return held;
}

double huge_mib() { return Fields(ProcFile(getpid(), "smaps_rollup")).mib("AnonHugePages:"); }

double resident_mib(pid_t process) { return Fields(ProcFile(process, "status")).mib("VmRSS:"); }

double peak_held_mib() {
  return std::max(highest_seen, Fields(ProcFile(getpid(), "status")).mib("VmHWM:"));
}

}  // namespace poolalloc::bench
