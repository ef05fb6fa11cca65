// The life of the library: options, start-up, the first thread and exit.
#include "api/startup.hpp"

#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <unistd.h>

#include "api/fork.hpp"
#include "api/inspection.hpp"
#include "api/loader_calls.hpp"
#include "base/options.hpp"
#include "base/system_call.hpp"
#include "cache/lifecycle.hpp"
#include "check/check.hpp"
#include "os/fence.hpp"
#include "os/libc.hpp"
#include "profile/profile.hpp"
#include "reclaim/poll.hpp"
#include "reclaim/reclaimer.hpp"
#include "stats/stats.hpp"
#include "thread/program_calls.hpp"
#include "thread/program_threads.hpp"
#include "topology/topology.hpp"

namespace poolalloc::api {
namespace {

// Fork does not take it: start-up ends before there is a second thread, as creating one allocates.
constinit Lock start_lock;
constinit bool options_read = false;

// Many tools close stderr in an exit handler, so the summary keeps a descriptor of its own. The
// program may close that too and reuse its number, hence the file's identity.
class SummaryOutput {
 public:
  void open() {
    constexpr int kOutOfTheWay = 200;
    copy_ = static_cast<int>(system_call(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, kOutOfTheWay));
    identity_ = identify(copy_);
    process_ = system_call(SYS_getpid);
  }

  void print() {
    ensure_started();
    process_ = 0;
    stats::print_summary(descriptor());
  }

  // False in a child that has not called exec, whose heap is its parent's or a copy of that.
  bool is_owed() const { return process_ == system_call(SYS_getpid); }

 private:
  using Identity = std::pair<dev_t, ino_t>;

  int descriptor() const {
    const bool closed = identify(STDERR_FILENO) == Identity{};
    return closed && identify(copy_) == identity_ ? copy_ : STDERR_FILENO;
  }

  static Identity identify(int descriptor) {
    struct stat status {};
    system_call(SYS_fstat, descriptor, &status);
    return {status.st_dev, status.st_ino};
  }

  long process_ = 0;  // 0 once the summary is printed
  int copy_ = -1;
  Identity identity_{};
};
constinit SummaryOutput summary_output;

// Requires start_lock.
void read_options() {
  if (options_read) return;
  options_read = true;
  const char* const* environment = os::libc::environment();
  if (environment == nullptr || getauxval(AT_SECURE) != 0) return;
  options = parse_options(environment, STDERR_FILENO);
  if (options.memory_limit) reclaim::set_memory_limit(*options.memory_limit);
  if (options.stats) summary_output.open();
  if (options.profile != nullptr) profile::start_profiler();
}

// The heap itself waits for the first allocation, which a trivial process never makes. These cannot
// be done there: it may come from inside pthread_atfork, or after the environment was cleared.
// It follows the constructors of the hooks, through which pthread_atfork goes.
[[gnu::constructor(102)]] void on_load() {
  {
    const Guard guard(start_lock);
    read_options();
  }
  Lock::learn_thread_id();
  register_fork_handlers();
  thread::set_up(called_by_loader);
}

// The heap stays usable: other threads and later destructors go on allocating.
[[gnu::destructor(101)]] void on_exit() {
  if (options.check) check::flush_quarantine();
  const Permit permit;
  if (!permit) return;
  if (options.profile != nullptr) profile::write_profile_at_exit();
  if (options.stats) summary_output.print();
}

}  // namespace

constinit std::atomic<bool> detail::started{false};

void detail::start() {
  const Guard guard(start_lock);
  if (started.load(std::memory_order_relaxed)) return;
  read_options();
  cache::start(options.check || options.profile != nullptr, options.check);
  start_inspection();
  started.store(true, std::memory_order_release);
}

void before_thread_creation() {
  // Relaxed: a thread that loses needs nothing from the one that wins.
  static constinit std::atomic<bool> seen{false};
  ensure_started();
  if (!seen.exchange(true, std::memory_order_relaxed)) {
    os::prepare_fences();
    topology::load();
    cache::adopt_topology();
  }
  thread::note_program_thread();
  reclaim::consider_thread(thread::After::kAllocation);
}

void before_confinement() {
  // A child of vfork confines itself and the program that it will run, but not its parent.
  if (in_vfork) return;
  const thread::Pause pause;
  confine();
}

void before_immediate_exit() {
  if (!options.stats) return;
  const Permit permit;
  if (permit && summary_output.is_owed()) summary_output.print();
}

size_t release_memory() {
  ensure_started();
  if (options.check) check::flush_quarantine();
  return reclaim::release_all();
}

size_t trim_memory() {
  ensure_started();
  return options.check ? release_memory() : reclaim::trim();
}

}  // namespace poolalloc::api
