// poolalloc top: looks at a process or a service again and again.
#include <cstdio>
#include <optional>

#include "cli/inspect/commands.hpp"
#include "cli/inspect/dashboard.hpp"
#include "cli/inspect/selection.hpp"
#include "cli/inspect/target.hpp"
#include "cli/support/arguments.hpp"
#include "cli/support/waiter.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kTopHelp[] = R"(Usage: poolalloc top PID... [--tree] [--interval SECONDS] [--count N]
       poolalloc top --cgroup PATH [--interval SECONDS] [--count N]

Shows what 'poolalloc stats' does, live, with the trend of each part, the biggest size classes and
where refills come from. Into a pipe or a file it writes one line for each look.

  --interval SECONDS  the time between looks (default 1)
  --count N           stop after N looks
  -h, --help          print this help

It ends on q, on Ctrl-C and when the process does. NO_COLOR switches colours off.
)";

class Viewer {
 public:
  Viewer() {
    if (is_screen(STDOUT_FILENO)) screen_.emplace();
  }

  // Leaves the last figures where they can still be read, above all after the process has died.
  ~Viewer() {
    if (!screen_) return;
    screen_.reset();
    if (looks_ == 0) return;
    Display display = display_of(STDOUT_FILENO);
    display.rows = std::max<size_t>(display.rows, 4) - 3;
    for (const std::string& line : dashboard_.screen(display)) std::puts(line.c_str());
    std::fflush(stdout);
  }

  uint64_t looks() const { return looks_; }

  // These two return false if it is time to stop.

  template <typename Seen>
  bool show(const Seen& seen) {
    dashboard_.add(seen, steady_time());
    ++looks_;
    if (screen_) {
      draw();
    } else {
      if (looks_ == 1) std::fputs(dashboard_.log_heading().c_str(), stdout);
      std::fputs(dashboard_.log_row().c_str(), stdout);
    }
    return std::fflush(stdout) == 0 && std::ferror(stdout) == 0;
  }

  bool wait_until(double time) {
    for (;;) {
      const int keyboard = screen_ ? screen_->keyboard() : -1;
      const Waiter::Event event = waiter_.wait_until(time, keyboard);
      if (event == Waiter::Event::kInput) {
        char key = 0;
        if (read(keyboard, &key, 1) != 1 || key == 'q' || key == 'Q') return false;
        continue;
      }
      if (event == Waiter::Event::kTime) return true;
      if (event == Waiter::Event::kQuit) return false;
      if (event == Waiter::Event::kSuspend) suspend();
      if (screen_) draw();
    }
  }

 private:
  void draw() const { FullScreen::show(dashboard_.screen(display_of(STDOUT_FILENO))); }

  void suspend() {
    const bool had_screen = screen_.has_value();
    screen_.reset();
    Waiter::suspend();
    if (had_screen) screen_.emplace();
  }

  Waiter waiter_;
  std::optional<FullScreen> screen_;
  Dashboard dashboard_;
  uint64_t looks_ = 0;
};

struct Schedule {
  double interval;
  uint64_t count;
};

// False if it stopped because `look` had nothing to show.
template <typename Look>
bool watch(const Schedule& schedule, Look look) {
  Viewer viewer;
  for (;;) {
    const double next = steady_time() + schedule.interval;
    const auto seen = look();
    if (!seen) return false;
    if (!viewer.show(*seen) || viewer.looks() == schedule.count || !viewer.wait_until(next)) {
      return true;
    }
  }
}

void watch_process(const Schedule& schedule, pid_t pid) {
  Target target(pid);
  try {
    watch(schedule, [&] { return std::optional(target.look()); });
  } catch (const Failure& failure) {
    if (!target.process().gone()) throw;
    std::fprintf(stderr, "poolalloc top: %s\n", failure.what());
  }
}

void watch_service(const Schedule& schedule, Selection& selection) {
  std::optional<Service> first = selection.first_look();
  if (!watch(schedule, [&] { return first ? std::exchange(first, {}) : selection.look(); })) {
    std::fputs("poolalloc top: all the processes have ended\n", stderr);
  }
}

}  // namespace

int top_command(std::span<char* const> words) {
  const Arguments arguments(words, {"--tree"}, {"--interval", "--count", "--cgroup"});
  if (arguments.wants_help()) {
    std::printf("%s%s", kTopHelp, kSelectionHelp);
    return 0;
  }
  const Schedule schedule{arguments.seconds("--interval").value_or(1),
                          arguments.count("--count").value_or(UINT64_MAX)};
  Selection selection(arguments);
  if (const std::optional<pid_t> pid = selection.lone_process()) {
    watch_process(schedule, *pid);
  } else {
    watch_service(schedule, selection);
  }
  return 0;
}

}  // namespace poolalloc::cli
