#include "cli/job.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <set>

#include "cli/failure.hpp"
#include "cli/support/waiter.hpp"

namespace poolalloc::cli {
namespace {

double seconds_of(const timeval& time) {
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_usec) / 1e6;
}

double peak_mib_of(const rusage& usage) { return static_cast<double>(usage.ru_maxrss) / 1024; }

Failure call_failed(const char* call) {
  return {kCannotPrepare, std::string(call) + ": " + std::strerror(errno)};
}

// Signals go to the ids that /proc gives, so those must mean the same to the kernel.
void require_own_proc() {
  char pid[32] = {};
  if (readlink("/proc/self", pid, sizeof pid - 1) <= 0 || pid != std::to_string(getpid())) {
    throw Failure(kCannotPrepare, "measuring needs /proc, mounted for this pid namespace");
  }
}

[[noreturn]] void become_command(Job::Plan plan, const sigset_t& mask, double& start) {
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  if (plan.own_session) setsid();
  const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
  dup2(plan.input >= 0 ? plan.input : nothing, STDIN_FILENO);
  dup2(plan.output >= 0 ? plan.output : nothing, STDOUT_FILENO);
  dup2(plan.errors >= 0 ? plan.errors : nothing, STDERR_FILENO);
  for (std::string& setting : plan.settings) putenv(setting.data());
  std::vector<char*> words;
  for (std::string& word : plan.words) words.push_back(word.data());
  words.push_back(nullptr);
  sigprocmask(SIG_SETMASK, &mask, nullptr);
  alarm(plan.timeout_seconds);
  start = steady_time();
  execvp(words[0], words.data());
  std::perror(words[0]);
  _exit(kCannotExecute);
}

}  // namespace

// The keeper sends a byte once `exit` is filled in, and ends once `totals` is.
struct Job::Report {
  double start;
  Exit exit;
  Totals totals;
};

class Job::Keeper {
 public:
  Keeper(Report& report, Descriptor news) : report_(report), news_(std::move(news)) {}

  // All signals are blocked.
  [[noreturn]] void run(const Plan& plan, const sigset_t& mask, pid_t parent) {
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    prctl(PR_SET_NAME, "job-keeper");  // to outlive a `killall poolalloc`
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != parent) _exit(1);
    // A process's peak includes what it had before exec. After vfork or posix_spawn that is all of
    // this process; after fork only its written pages, fewer than any program needs to start.
    command_ = fork();
    if (command_ < 0) _exit(1);
    if (command_ == 0) become_command(plan, mask, report_.start);
    setpgid(0, 0);  // to outlive a SIGKILL to our parent's whole group
    while (reap()) {
      if (await_signal(nullptr) == SIGTERM) {
        end_all();
        break;
      }
    }
    rusage usage{};
    getrusage(RUSAGE_CHILDREN, &usage);
    report_.totals.cpu_seconds = seconds_of(usage.ru_utime) + seconds_of(usage.ru_stime);
    report_.totals.peak_mib = peak_mib_of(usage);
    _exit(0);
  }

 private:
  static int await_signal(const timespec* timeout) {
    sigset_t wanted;
    sigemptyset(&wanted);
    sigaddset(&wanted, SIGCHLD);
    sigaddset(&wanted, SIGTERM);
    return sigtimedwait(&wanted, nullptr, timeout);
  }

  // False if no process is left.
  bool reap() {
    for (;;) {
      int status = 0;
      rusage usage{};
      const pid_t ended = wait4(-1, &status, WNOHANG, &usage);
      if (ended <= 0) return ended == 0;
      if (ended != command_) continue;
      report_.exit = {status, steady_time() - report_.start, peak_mib_of(usage)};
      command_ = 0;
      news_.write_all("x");
    }
  }

  // Every process gets one SIGTERM. Those that start later may be helping with the shutdown, and
  // get theirs only once they are orphans.
  void end_all() {
    constexpr timespec kPause = {0, 20'000'000};
    const double start = steady_time();
    std::set<pid_t> asked;
    for (bool first = true; reap(); first = false) {
      const double waited = steady_time() - start;
      report_.totals.killed = waited > kStopSeconds;
      for (const auto& [pid, parent] : descendants_of(getpid())) {
        if (report_.totals.killed) {
          kill(pid, SIGKILL);
        } else if ((first || parent == getpid()) && asked.insert(pid).second) {
          kill(pid, SIGTERM);
          kill(pid, SIGCONT);
        }
      }
      if (waited > 2 * kStopSeconds) return name_survivors();
      await_signal(&kPause);
    }
  }

  // Such as those that sudo has started.
  static void name_survivors() {
    for (const Relative& process : descendants_of(getpid())) {
      dprintf(STDERR_FILENO, "poolalloc: cannot stop process %d\n", process.pid);
    }
  }

  Report& report_;
  Descriptor news_;
  pid_t command_ = 0;
};

Job::Job(const Plan& plan, const sigset_t& mask) {
  require_own_proc();
  std::signal(SIGCHLD, SIG_DFL);  // if it came ignored, there would be nothing to wait for
  int ends[2];
  if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0) throw call_failed("pipe");
  news_ = Descriptor(ends[0]);
  Descriptor keepers_end(ends[1]);
  void* shared =
      mmap(nullptr, sizeof(Report), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (shared == MAP_FAILED) throw call_failed("mmap");
  report_ = static_cast<Report*>(shared);

  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, &before);
  const pid_t self = getpid();
  keeper_ = fork();
  if (keeper_ == 0) Keeper(*report_, std::move(keepers_end)).run(plan, mask, self);
  sigprocmask(SIG_SETMASK, &before, nullptr);
  if (keeper_ < 0) {
    munmap(report_, sizeof(Report));
    throw call_failed("fork");
  }
}

Job::~Job() {
  stop();
  munmap(report_, sizeof(Report));
}

void Job::read_news() {
  char byte = 0;
  ssize_t count = 0;
  while ((count = read(news_.get(), &byte, 1)) == 1) exited_ = true;
  all_ended_ = count == 0;
}

std::optional<Job::Exit> Job::exit() {
  read_news();
  if (all_ended_ && !exited_) {
    throw Failure(kCannotPrepare, "cannot start a process, or the one that watches it was killed");
  }
  return exited_ ? std::optional(report_->exit) : std::nullopt;
}

bool Job::all_ended() {
  read_news();
  return all_ended_;
}

Job::Totals Job::stop() {
  if (keeper_ != 0) {
    kill(keeper_, SIGTERM);
    while (waitpid(keeper_, nullptr, 0) < 0 && errno == EINTR) {
    }
    keeper_ = 0;
  }
  return report_->totals;
}

}  // namespace poolalloc::cli
