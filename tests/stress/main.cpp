// Stresses whichever malloc the process has. Threads trade stamped blocks while they are signalled,
// moved between CPUs and replaced, and while the process forks and trims.
#include <malloc.h>
#include <pthread.h>
#include <sched.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cinttypes>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <vector>

#include "stress/loaded_allocator.hpp"
#include "stress/workload.hpp"

namespace poolalloc::stress {
namespace {

constexpr unsigned kHangSeconds = 180;
constexpr size_t kStackBytes = 512 << 10;  // keeps many threads within strict overcommit

struct Settings {
  uint64_t seconds = 10;
  uint64_t threads = 16;
  uint64_t seed = 1;
  bool fork = true;
};

struct Worker {
  pthread_t thread{};
  uint64_t seed = 0;
  std::atomic<bool> retire{false};
};

// The flags and counters publish no other data; their default ordering is only for brevity.
std::atomic<bool> fork_wanted;
std::atomic<bool> trim_wanted;
std::atomic<uint64_t> operations;
std::atomic<uint64_t> signals;
std::atomic<uint64_t> migrations;
std::atomic<uint64_t> forks;
std::atomic<uint64_t> trims;
std::atomic<uint64_t> threads_started;

void require(bool condition, const char* fault) {
  if (condition) return;
  fprintf(stderr, "stress (pid %d): %s\n", getpid(), fault);
  abort();
}

double now() {
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

// Yielding lets another thread use this CPU's lists while the interrupted call is half done.
void on_signal(int /*number*/) {
  const int saved = errno;
  if (++signals % 4 == 0) sched_yield();
  errno = saved;
}

void on_alarm(int /*number*/) { require(false, "hang"); }

void handle(int number, void (*handler)(int)) {
  struct sigaction action {};
  action.sa_handler = handler;
  action.sa_flags = SA_RESTART;
  sigaction(number, &action, nullptr);
}

void run_forked_child(Workload& inherited) {
  const pid_t child = fork();
  require(child >= 0, "fork failed");
  if (child == 0) {
    alarm(kHangSeconds);
    inherited.run(1000);
    destroy_traded_blocks();
    malloc_trim(0);
    inherited.run(1000);
    _exit(0);
  }
  int status = 0;
  require(waitpid(child, &status, 0) == child && status == 0, "a forked child failed");
  ++forks;
}

void* work(void* argument) {
  const Worker& worker = *static_cast<Worker*>(argument);
  Workload workload(worker.seed);
  do {
    operations += workload.run(256);
    if (fork_wanted && fork_wanted.exchange(false)) run_forked_child(workload);
    if (trim_wanted && trim_wanted.exchange(false)) {
      malloc_trim(0);
      ++trims;
    }
  } while (!worker.retire);
  return nullptr;
}

void start(Worker& worker, Random& random) {
  worker.seed = random.next();
  worker.retire = false;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  require(pthread_create(&worker.thread, &attributes, work, &worker) == 0, "cannot start a thread");
  pthread_attr_destroy(&attributes);
  ++threads_started;
}

// Pins the worker to one CPU, or frees it again. The call may fail: CPUs can go offline.
void migrate(const Worker& worker, const cpu_set_t& allowed, Random& random) {
  cpu_set_t target = allowed;
  if (!random.one_in(4)) {
    size_t cpu = 0;
    do {
      cpu = random.below(CPU_SETSIZE);
    } while (!CPU_ISSET(cpu, &allowed));
    CPU_ZERO(&target);
    CPU_SET(cpu, &target);
  }
  if (pthread_setaffinity_np(worker.thread, sizeof target, &target) == 0) ++migrations;
}

void disturb(std::vector<Worker>& workers, const Settings& settings, Random& random) {
  cpu_set_t allowed;
  require(sched_getaffinity(0, sizeof allowed, &allowed) == 0, "cannot read the CPU mask");
  const double end = now() + static_cast<double>(settings.seconds);
  double next_fork = 0;
  double next_trim = 0;
  while (now() < end) {
    alarm(kHangSeconds);
    Worker& worker = workers[random.below(workers.size())];
    if (worker.retire) {
      // A retired thread may be gone already, so it is neither signalled nor moved.
      if (pthread_tryjoin_np(worker.thread, nullptr) == 0) start(worker, random);
    } else if (random.one_in(64)) {
      worker.retire = true;
    } else if (random.one_in(4)) {
      migrate(worker, allowed, random);
    } else {
      pthread_kill(worker.thread, SIGUSR1);
    }
    if (settings.fork && now() > next_fork) {
      fork_wanted = true;
      next_fork = now() + 0.4;
    }
    if (now() > next_trim) {
      trim_wanted = true;
      next_trim = now() + 0.001 * static_cast<double>(random.below(400));
    }
    usleep(100);
  }
}

bool parse_number(const char* text, uint64_t low, uint64_t high, uint64_t& value) {
  if (text == nullptr || *text < '0' || *text > '9') return false;
  char* end = nullptr;
  errno = 0;
  value = strtoull(text, &end, 10);
  return errno == 0 && *end == '\0' && value >= low && value <= high;
}

bool parse_flags(char** flag, Settings& settings) {
  for (; *flag != nullptr; ++flag) {
    bool valid = false;
    if (strcmp(*flag, "--seconds") == 0) {
      valid = parse_number(*++flag, 1, UINT32_MAX, settings.seconds);
    } else if (strcmp(*flag, "--threads") == 0) {
      valid = parse_number(*++flag, 1, 4096, settings.threads);
    } else if (strcmp(*flag, "--seed") == 0) {
      valid = parse_number(*++flag, 0, UINT64_MAX, settings.seed);
    } else if (strcmp(*flag, "--no-fork") == 0) {
      settings.fork = false;
      valid = true;
    }
    if (!valid) return false;
  }
  return true;
}

void run(const Settings& settings) {
  handle(SIGUSR1, on_signal);
  handle(SIGPROF, on_signal);
  handle(SIGALRM, on_alarm);
  // Unlike pthread_kill, this timer always hits a thread that is running.
  const itimerval tick{{0, 1000}, {0, 1000}};
  setitimer(ITIMER_PROF, &tick, nullptr);

  Random random(settings.seed);
  std::vector<Worker> workers(settings.threads);
  for (Worker& worker : workers) start(worker, random);
  disturb(workers, settings, random);
  for (Worker& worker : workers) worker.retire = true;
  for (Worker& worker : workers) pthread_join(worker.thread, nullptr);
  destroy_traded_blocks();
}

void report() {
  printf("stress: %" PRIu64 " operations, %" PRIu64 " signals, %" PRIu64 " migrations, %" PRIu64
         " forks, %" PRIu64 " trims, %" PRIu64 " threads\n",
         operations.load(), signals.load(), migrations.load(), forks.load(), trims.load(),
         threads_started.load());
  if (malloc_is_poolalloc()) {
    printf("stress: passed on poolalloc, mode %s\n", poolalloc_mode());
  } else {
    puts("stress: passed on another allocator");
  }
}

}  // namespace
}  // namespace poolalloc::stress

int main(int /*count*/, char** arguments) {
  poolalloc::stress::Settings settings;
  if (!poolalloc::stress::parse_flags(arguments + 1, settings)) {
    fputs("usage: stress [--seconds 1..] [--threads 1..4096] [--seed 0..] [--no-fork]\n", stderr);
    return 2;
  }
  poolalloc::stress::run(settings);
  poolalloc::stress::report();
  return 0;
}
