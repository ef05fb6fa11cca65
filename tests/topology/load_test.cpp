// A process loads its topology once, so every case here runs in a child.
#include <dlfcn.h>
#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <ucontext.h>

#include <cstring>
#include <string>
#include <vector>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "os/file.hpp"
#include "topology/dlerror_guard.hpp"
#include "topology/hwloc_machine.hpp"
#include "topology/table.hpp"

namespace {
const char* online_cpus = nullptr;  // replaces the kernel's list; "" for none
bool pretend_setuid = false;
}  // namespace

extern "C" decltype(poolalloc_system_call) __real_poolalloc_system_call;
extern "C" decltype(getauxval) __real_getauxval;

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  if (number != SYS_openat || online_cpus == nullptr) {
    return __real_poolalloc_system_call(number, a, b, c, d, e, f);
  }
  if (*online_cpus == '\0') return -ENOENT;
  const int file = memfd_create("online", 0);
  return pwrite(file, online_cpus, strlen(online_cpus), 0) > 0 ? file : -EIO;
}

extern "C" unsigned long __wrap_getauxval(unsigned long type) {
  return type == AT_SECURE && pretend_setuid ? 1 : __real_getauxval(type);
}

namespace poolalloc::topology {
namespace {

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

void in_child(void (*body)()) {
  fflush(nullptr);
  const pid_t child = fork();
  if (child == 0) {
    body();
    fflush(nullptr);
    _exit(testing::Test::HasFailure() ? 1 : 0);
  }
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
}

size_t mapped_bytes() {
  char buffer[1024];
  os::LineReader maps("/proc/self/maps", buffer);
  size_t bytes = 0;
  for (std::string_view line; maps.next(line);) {
    if (line.ends_with("[heap]") || line.ends_with("[stack]")) continue;
    char* dash = nullptr;
    const size_t start = strtoul(line.data(), &dash, 16);
    bytes += strtoul(dash + 1, nullptr, 16) - start;
  }
  return bytes;
}

void set_limit(int resource, rlim_t value) {
  const rlimit limit = {value, value};
  ASSERT_EQ(setrlimit(resource, &limit), 0);
}

TEST(KernelCpus, SparseIdsAreNotTakenForACount) {
  in_child([] {
    EXPECT_EQ(summary().source, Source::kSingleThread);
    EXPECT_EQ(place(77).shard, 0U);
    online_cpus = "0-1,64,4000-4001\n";
    ensure_per_cpu();
    EXPECT_EQ(summary().source, Source::kKernel);
    EXPECT_EQ(summary().shards, 5U);
    EXPECT_EQ(place(64).shard, 2U);
    EXPECT_EQ(place(4001).shard, 4U);
  });
}

TEST(KernelCpus, ALongListIsReadToItsEnd) {
  in_child([] {
    std::string list = "0";
    for (int id = 2; id < 1000; id += 2) list.append(",").append(std::to_string(id));
    online_cpus = list.c_str();
    ensure_per_cpu();
    EXPECT_EQ(summary().shards, 500U);
    EXPECT_EQ(place(998).shard, 499U);
  });
}

TEST(KernelCpus, WithoutSysTheAffinityMaskIsUsed) {
  in_child([] {
    online_cpus = "";
    ensure_per_cpu();
    cpu_set_t mask;
    ASSERT_EQ(sched_getaffinity(0, sizeof mask, &mask), 0);
    EXPECT_EQ(summary().shards, static_cast<uint32_t>(CPU_COUNT(&mask)));
  });
}

class HwlocLoad : public testing::Test {
 protected:
  void SetUp() override {
    if (kSanitized) GTEST_SKIP() << "sanitizers do not follow dlmopen or a change of stack";
    unsetenv("HWLOC_SYNTHETIC");
    unsetenv("HWLOC_XMLFILE");
    const pid_t child = fork();
    if (child == 0) {
      Machine machine;
      const char* failure = add_hwloc_cpus(machine, {});
      _exit(failure != nullptr && strcmp(failure, "built without hwloc") == 0 ? 1 : 0);
    }
    int status = 0;
    waitpid(child, &status, 0);
    if (WEXITSTATUS(status) == 1) GTEST_SKIP() << "built without hwloc";
  }

  static void load_hwloc() {
    load();
    EXPECT_EQ(summary().source, Source::kHwloc) << summary().fallback_reason;
  }

  static bool emulated() { return prctl(PR_GET_SECCOMP) < 0; }
};

TEST_F(HwlocLoad, ReplacesTheKernelListOnceAndForGood) {
  in_child([] {
    ensure_per_cpu();
    setenv("HWLOC_SYNTHETIC", "numa:3 pu:5", 1);
    load();
    unsetenv("HWLOC_SYNTHETIC");
    load();
    ensure_per_cpu();
    EXPECT_EQ(summary().source, Source::kPretended);
    EXPECT_EQ(summary().shards, 15U);
    EXPECT_EQ(place(14).node, 2U);
    EXPECT_EQ(binding(2), os::kNoNode);
  });
}

TEST_F(HwlocLoad, SetuidIgnoresTheEnvironment) {
  in_child([] {
    pretend_setuid = true;
    setenv("HWLOC_SYNTHETIC", "numa:3 pu:5", 1);
    load_hwloc();
  });
}

TEST_F(HwlocLoad, LeavesTheThreadAsItWas) {
  in_child([] {
    pthread_key_t key = 0;
    pthread_key_create(&key, nullptr);
    pthread_setspecific(key, &key);
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    pthread_sigmask(SIG_SETMASK, &signals, nullptr);
    cpu_set_t pinned = {};
    CPU_SET(sched_getcpu(), &pinned);
    sched_setaffinity(0, sizeof pinned, &pinned);
    const int free_descriptor = dup(0);
    close(free_descriptor);
    char** const environment = environ;
    errno = EDOM;

    load();

    EXPECT_EQ(errno, EDOM);
    EXPECT_EQ(summary().source, Source::kHwloc);
    EXPECT_EQ(environ, environment);
    EXPECT_EQ(getenv("HWLOC_PLUGINS_PATH"), nullptr);
    EXPECT_EQ(dup(0), free_descriptor);
    EXPECT_EQ(pthread_getspecific(key), &key);
    pthread_sigmask(SIG_SETMASK, nullptr, &signals);
    EXPECT_TRUE(sigismember(&signals, SIGUSR1) && !sigismember(&signals, SIGUSR2));
    cpu_set_t mask = {};
    sched_getaffinity(0, sizeof mask, &mask);
    EXPECT_TRUE(CPU_EQUAL(&mask, &pinned));
    EXPECT_EQ(dlerror(), nullptr);
  });
}

TEST_F(HwlocLoad, KeepsAPendingDlerror) {
  in_child([] {
    ASSERT_EQ(dlopen("/no/such/library", RTLD_NOW), nullptr);
    load_hwloc();
    const char* message = dlerror();
    ASSERT_NE(message, nullptr);
    EXPECT_NE(strstr(message, "/no/such/library"), nullptr);
    {
      const DlerrorGuard guard;
      EXPECT_EQ(dlopen("/ours", RTLD_NOW), nullptr);
    }
    EXPECT_EQ(dlerror(), nullptr);
  });
}

TEST_F(HwlocLoad, IsNoCancellationPoint) {
  in_child([] {
    const auto cancel_self = [](void*) -> void* {
      pthread_cancel(pthread_self());
      load();
      pthread_testcancel();
      return nullptr;
    };
    pthread_t thread = 0;
    void* result = nullptr;
    ASSERT_EQ(pthread_create(&thread, nullptr, cancel_self, nullptr), 0);
    pthread_join(thread, &result);
    EXPECT_EQ(result, PTHREAD_CANCELED);
    EXPECT_EQ(summary().source, Source::kHwloc);
  });
}

TEST_F(HwlocLoad, NeedsLittleOfTheCallersStack) {
  in_child([] {
    const uintptr_t guard = os::map(2 * os::page_size());
    ASSERT_EQ(mprotect(pointer_to(guard), os::page_size(), PROT_NONE), 0);
    static ucontext_t caller;
    static ucontext_t coroutine;
    getcontext(&coroutine);
    coroutine.uc_stack = {pointer_to(guard + os::page_size()), 0, 2 * kKiB};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, load, 0);
    swapcontext(&caller, &coroutine);
    EXPECT_EQ(summary().source, Source::kHwloc);
  });
}

TEST_F(HwlocLoad, LeavesOnlyTheTableMapped) {
  in_child([] {
    const size_t before = mapped_bytes();
    load_hwloc();
    EXPECT_LE(mapped_bytes() - before, 64 * kKiB);
  });
}

// glibc has 16 namespaces, and static TLS for fewer copies of itself than that.
TEST_F(HwlocLoad, GivesBackItsNamespaceAndStaticTls) {
  in_child([] {
    for (int round = 0; round < 40; ++round) {
      Machine machine;
      ASSERT_STREQ(add_hwloc_cpus(machine, {.synthetic = "pu:1"}), nullptr) << round;
    }
  });
}

TEST_F(HwlocLoad, DoesNotTouchTheProgramsOwnHwloc) {
  in_child([] {
    void* hwloc = dlopen("libhwloc.so.15", RTLD_NOW | RTLD_GLOBAL);
    ASSERT_NE(hwloc, nullptr);
    const auto call = [&](const char* name, auto... arguments) {
      return reinterpret_cast<int (*)(decltype(arguments)...)>(dlsym(hwloc, name))(arguments...);
    };
    void* own = nullptr;
    ASSERT_EQ(call("hwloc_topology_init", &own), 0);
    load_hwloc();
    // Only an hwloc that reads the program's environment builds these four levels.
    setenv("HWLOC_SYNTHETIC", "pack:3 core:5 pu:7", 1);
    ASSERT_EQ(call("hwloc_topology_load", own), 0);
    EXPECT_EQ(call("hwloc_get_nbobjs_by_depth", own, 3), 105);
  });
}

TEST_F(HwlocLoad, FallsBackWithoutAFreeDescriptor) {
  in_child([] {
    set_limit(RLIMIT_NOFILE, 0);
    load();
    EXPECT_EQ(summary().source, Source::kKernel);
    EXPECT_EQ(dlerror(), nullptr);
  });
}

TEST_F(HwlocLoad, SurvivesEveryAddressSpaceLimit) {
  if (emulated()) GTEST_SKIP() << "qemu-user ignores the limit";
  static size_t room;
  for (room = 0; room <= 16 * kMiB && !HasFailure(); room += 256 * kKiB) {
    in_child([] {
      char text[128] = {};
      os::read_file("/proc/self/statm", text);
      set_limit(RLIMIT_AS, strtoul(text, nullptr, 10) * os::page_size() + room);
      load();
      const Source source = summary().source;
      EXPECT_TRUE(room == 0 || source != Source::kSingleThread) << room;
      EXPECT_TRUE(room < 16 * kMiB || source == Source::kHwloc);
    });
  }
}

TEST_F(HwlocLoad, AvoidsCallsThatServiceSandboxesKill) {
  if (emulated()) GTEST_SKIP() << "qemu-user has no seccomp";
  in_child([] {
    std::vector<sock_filter> code = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0)};
    for (const uint32_t number : {SYS_sched_setaffinity, SYS_mbind, SYS_set_mempolicy,
                                  SYS_get_mempolicy, SYS_socket, SYS_clone, SYS_execve}) {
      code.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1));
      code.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS));
    }
    code.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
    const sock_fprog filter = {static_cast<uint16_t>(code.size()), code.data()};
    ASSERT_EQ(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    ASSERT_EQ(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter), 0);
    load_hwloc();
    EXPECT_EQ(binding(0), os::kNoNode);
  });
}

}  // namespace
}  // namespace poolalloc::topology
