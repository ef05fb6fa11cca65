// poolalloc top: looks at a process again and again.
#include <cstdio>
#include <optional>

#include "cli/inspect/arguments.hpp"
#include "cli/inspect/commands.hpp"
#include "cli/inspect/dashboard.hpp"
#include "cli/inspect/target.hpp"
#include "cli/inspect/waiter.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kTopHelp[] = R"(Usage: poolalloc top PID [--interval SECONDS] [--count N]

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

  bool show(const Reading& reading) {
    dashboard_.add(reading, steady_time());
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
      const Waiter::Event event = waiter_.wait_until(time, screen_ ? screen_->keyboard() : -1);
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

}  // namespace

int top_command(std::span<char* const> words) {
  const Arguments arguments(words, {}, {"--interval", "--count"});
  if (arguments.wants_help()) {
    std::fputs(kTopHelp, stdout);
    return 0;
  }
  const double interval = arguments.seconds("--interval").value_or(1);
  const uint64_t count = arguments.count("--count").value_or(UINT64_MAX);
  const Target target(arguments.pid());
  try {
    Viewer viewer;
    for (;;) {
      const double next = steady_time() + interval;
      if (!viewer.show(target.look()) || viewer.looks() == count || !viewer.wait_until(next)) break;
    }
  } catch (const Failure& failure) {
    if (!target.process().gone()) throw;
    std::fprintf(stderr, "poolalloc top: %s\n", failure.what());
  }
  return 0;
}

}  // namespace poolalloc::cli
