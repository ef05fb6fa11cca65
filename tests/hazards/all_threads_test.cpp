// Programs that count their threads, or signal them all, and take ours for one of their own.
#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <gnu/libc-version.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

// The twentieth field of /proc/self/stat. Python uses fread, and std::ifstream the descriptor.
long threads_in_stat(bool by_descriptor) {
  FILE* file = fopen64("/proc/self/stat", "r");
  CHECK(file != nullptr);
  Pile(2 * kMiB).release();  // which must not bring our thread back
  char line[512] = "";
  CHECK(by_descriptor ? read(fileno(file), line, sizeof line - 1) > 0
                      : fread(line, 1, sizeof line - 1, file) > 0);
  CHECK(fclose(file) == 0);
  const char* field = strrchr(line, ')');
  for (int i = 2; i < 20; ++i) field = strchr(field, ' ') + 1;
  return strtol(field, nullptr, 10);
}

HAZARD(threads_are_counted_after_fork) {
  grow_until_reclaimer_runs();
  Pile pile(kBigHeap);
  for (int i = 0; i < 20; ++i) {
    in_child([] {});
    CHECK(threads_in_stat(i % 2 != 0) == 1);
    CHECK(thread_count() == (on_poolalloc() ? 2 : 1));
  }
  check_idle_memory_returns(pile, kBigHeap);
}

PROMISE(fork_itself_leaves_our_thread_alone) {
  grow_until_reclaimer_runs();
  const std::vector<long> before = thread_ids_but_own();
  in_child([] {});
  CHECK(thread_ids_but_own() == before);
}

HAZARD(python_forks_without_a_warning) {
  require_glibc("it preloads the library into a program of this machine");
  constexpr const char* kScript = R"(
import os, sys
if sys.version_info < (3, 12):
    print("skipped: python3 is older than 3.12, and never warns", file=sys.stderr)
    sys.exit(77)
blocks = [bytes([1]) * 1000 for _ in range(100000)]
del blocks[:50000]
for _ in range(20):
    assert len(os.listdir("/proc/self/task")) == int(sys.argv[1])
    if os.fork() == 0:
        os._exit(0)
    os.wait()
)";
  in_child([] {
    execlp("python3", "python3", "-Walways", "-c", kScript, on_poolalloc() ? "2" : "1", nullptr);
    skip("python3 is not installed");
  });
}

// As libpsx does it. Each thread waits in its handler until /proc has twice in a row listed none
// that is yet to get there.
class RollCall {
 public:
  static void answer(int /*signal*/) {
    answered_[answers_++] = gettid();
    while (open_) sched_yield();
    ++dismissed_;
  }

  static void hold(void (*send)(long thread)) {
    for (std::atomic<long>& id : answered_) id = 0;
    answers_ = dismissed_ = 0;
    open_ = true;
    std::array<long, 64> called{};
    size_t calls = 0;
    int complete_in_a_row = 0;
    CHECK(eventually([&] {
      ++complete_in_a_row;
      for_each_other_thread([&](long id) {
        if (!contains(called, id)) send(called.at(calls++) = id);
        if (!contains(answered_, id)) complete_in_a_row = 0;
      });
      return complete_in_a_row == 2;
    }));
    open_ = false;
    CHECK(eventually([] { return dismissed_ == answers_; }));
  }

 private:
  static bool contains(const auto& ids, long id) {
    for (const long other : ids) {
      if (other == id) return true;
    }
    return false;
  }

  // Does not allocate, as a waiting thread may be in the middle of malloc.
  static void for_each_other_thread(const auto& visit) {
    const int folder = open("/proc/self/task", O_RDONLY | O_DIRECTORY);
    alignas(dirent64) char entries[4096];
    const long length = syscall(SYS_getdents64, folder, entries, sizeof entries);
    CHECK(length > 0 && close(folder) == 0);
    for (long at = 0; at < length;) {
      const auto* entry = reinterpret_cast<const dirent64*>(entries + at);
      const long id = strtol(entry->d_name, nullptr, 10);
      if (id != 0 && id != gettid()) visit(id);
      at += entry->d_reclen;
    }
  }

  static inline std::array<std::atomic<long>, 64> answered_;
  static inline std::atomic<size_t> answers_, dismissed_;
  static inline std::atomic<bool> open_;
};

HAZARD(every_thread_is_sent_the_signal_of_libpsx) {
  constexpr int kSignal = 33;
  const Pile kept(kBigHeap);
  const Background allocating(2, [] { churn_small(2000); });
  // libc's sigaction refuses this signal, so it gets a copy of another's action.
  void* action[4];
  signal(SIGUSR1, RollCall::answer);
  CHECK(syscall(SYS_rt_sigaction, SIGUSR1, nullptr, action, 8) == 0);
  CHECK(syscall(SYS_rt_sigaction, kSignal, action, nullptr, 8) == 0);
  for (int round = 0; round < 2; ++round) {
    CHECK(eventually([] { return thread_count() == (on_poolalloc() ? 4 : 3); }));
    for (int i = 0; i < 5; ++i) RollCall::hold([](long id) { syscall(SYS_tkill, id, kSignal); });
  }
}

// As a program does that prints the stacks of all its threads.
HAZARD(every_thread_is_sent_an_ordinary_signal) {
  grow_until_reclaimer_runs();
  signal(SIGUSR1, RollCall::answer);
  RollCall::hold([](long id) { tgkill(getpid(), static_cast<pid_t>(id), SIGUSR1); });
}

HAZARD(selinux_context_is_changed) {
  require_glibc("musl does not find a library by its soname if it was opened by its path");
  void* library = dlopen(FAKE_SELINUX, RTLD_NOW | RTLD_LOCAL);
  CHECK(library != nullptr);
  grow_until_reclaimer_runs();
  for (const char* name : {"call_setcon", "call_setcon_raw"}) {
    auto* change = reinterpret_cast<int (*)(const char*)>(dlsym(library, name));
    CHECK(change("user_u:user_r:user_t") == 0);
    CHECK(change("") == -1 && errno == EPERM);
    CHECK(thread_count() == (on_poolalloc() ? 2 : 1));
  }
}

// Returns how the process ended. poolalloc's thread finds the damage, and glibc's next malloc.
int status_after_damage(void (*prepare)()) {
  const pid_t child = fork_child();
  if (child == 0) {
    const rlimit no_core{};
    CHECK(setrlimit(RLIMIT_CORE, &no_core) == 0 && freopen("/dev/null", "w", stderr) != nullptr);
    grow_until_reclaimer_runs();
    prepare();
    void* volatile blocks[4];
    for (int round = 0; round < 100; ++round) {  // until their size is worth caching
      for (auto& block : blocks) block = malloc(900);
      for (auto& block : blocks) free(block);
    }
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the misuse
    for (auto& block : blocks) *static_cast<uint64_t*>(block) ^= 0x0101'0101'0101'0101;
    if (on_poolalloc()) {
      sleep(15);
    } else {
      for (auto& block : blocks) block = malloc(900);
    }
    end_child();
  }
  int status = 0;
  CHECK(waitpid(child, &status, 0) == child);
  return status;
}

// The damage is harmless if an epoch took the blocks just before it.
bool aborts_after_damage(void (*prepare)()) {
  if (!on_poolalloc()) require_glibc("musl's own malloc keeps nothing in a free block");
  if (!on_poolalloc() && strverscmp(gnu_get_libc_version(), "2.32") < 0) {
    skip("this glibc does not check its links");
  }
  int status = 0;
  for (int tries = 0; tries < 3 && status == 0; ++tries) status = status_after_damage(prepare);
  return WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT;
}

void block_all_signals() {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
}

// The handler needs the program's thread-local data, and returns.
HAZARD(crash_handler_runs_when_misuse_is_found) {
  static int report[2];
  static thread_local char mark = 0;
  CHECK(pipe(report) == 0);
  CHECK(aborts_after_damage([] {
    mark = 'y';
    signal(SIGABRT, [](int) { dprintf(report[1], "%c%d", mark, gettid() == getpid()); });
  }));
  char text[4] = "";
  CHECK(close(report[1]) == 0 && read(report[0], text, 3) == 2 && strcmp(text, "y1") == 0);
}

// A socket, as systemd gives a service, cannot be opened anew through /proc. A pipe can.
PROMISE(misuse_that_our_thread_finds_is_reported) {
  static int ends[2];
  const auto check_report = [](void (*prepare)()) {
    CHECK(aborts_after_damage(prepare));
    char text[200] = "";
    CHECK(close(ends[1]) == 0 && read(ends[0], text, sizeof text - 1) > 0);
    CHECK(strstr(text, "poolalloc: corrupted free list") == text);
  };
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
  check_report([] { dup2(ends[1], STDERR_FILENO); });
  CHECK(pipe(ends) == 0);
  check_report([] {
    dup2(ends[1], STDERR_FILENO);
    block_all_signals();
  });
  CHECK(pipe(ends) == 0);
  check_report([] {
    dup2(ends[1], STDERR_FILENO);
    block_all_signals();
    start_thread([] {
      sigset_t awaited;
      sigfillset(&awaited);
      sigwaitinfo(&awaited, nullptr);
      _exit(0);
    });
  });
}

// As a daemon does for its standard streams, while the thread reads its files in every epoch.
HAZARD(open_always_returns_the_lowest_descriptor) {
  constexpr long kCloseRange = 436;
  if (syscall(kCloseRange, 1000, 1000, 0) != 0) skip("the kernel lacks close_range");
  if (has_service_filter() && strverscmp(gnu_get_libc_version(), "2.34") < 0) {
    skip("behind a filter, the thread does not try close_range on this glibc");
  }
  relaunch({"POOLALLOC_EPOCH_MS=1"});
  const Pile kept(kBigHeap);
  grow_until_reclaimer_runs();
  const int lowest = dup(STDERR_FILENO);
  for (const double end = seconds_now() + 1; seconds_now() < end;) {
    CHECK(close(lowest) == 0);
    churn_small();
    CHECK(dup(STDERR_FILENO) == lowest);
  }
}

// A table of its own would cost the file a flush. The mount is for another user, so the kernel
// answers our questions about it without a server.
PROMISE(our_thread_leaves_a_file_on_fuse_alone) {
  require_no_service_filter();
  hide_folder("/mnt");
  const int device = open("/dev/fuse", O_RDWR);
  char settings[80];
  snprintf(settings, sizeof settings, "fd=%d,rootmode=40000,user_id=%u,group_id=%u", device,
           kNobody, kNobody);
  if (mount("none", "/mnt", "fuse", 0, settings) != 0) skip("FUSE cannot be mounted");
  const int file = open("/mnt", O_PATH);
  CHECK(file >= 0 && file < 64);
  grow_until_reclaimer_runs();
  check_idle_memory_returns();
  char path[64];
  snprintf(path, sizeof path, "/proc/self/task/%ld/fd/%d", thread_ids_but_own().at(0), file);
  char target[8] = "";
  CHECK(readlink(path, target, sizeof target - 1) > 0 && strcmp(target, "/mnt") == 0);
}

HAZARD(misuse_aborts_though_the_signal_is_blocked_or_ignored) {
  CHECK(aborts_after_damage([] { signal(SIGABRT, SIG_IGN); }));
  CHECK(aborts_after_damage([] {
    signal(SIGABRT, [](int) {});
    block_all_signals();
  }));
}

}  // namespace
}  // namespace poolalloc::hazards
