#include "cli/inspect/names/lookup.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstring>

#include "cli/inspect/names/elfutils.hpp"
#include "cli/inspect/names/sandbox.hpp"
#include "cli/support/waiter.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

// Twice what a debug file and its shared file can need.
constexpr int kMostFilesAskedFor = 16;

// elfutils itself exits with 1 when it runs out of memory.
enum ChildStatus { kDone, kNoMemory, kNoSandbox };

[[noreturn]] void be_parser(const Elfutils& elfutils, const Question& question,
                            const Channel& channel) {
  try {
    if (!enter_sandbox({channel.descriptor(), question.file.get()}, kParserBytes,
                       kSecondsPerFile + 1)) {
      _exit(kNoSandbox);
    }
    parse_names(elfutils, question, channel);
  } catch (const std::exception&) {
    _exit(kNoMemory);
  }
  _exit(kDone);
}

class Child {
 public:
  explicit Child(pid_t pid) : pid_(pid) {}
  ~Child() { end(); }
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  // A process whose descriptors have closed at its exit has its status already, and keeps that.
  int end() {
    int status = 0;
    if (pid_ <= 0) return status;
    kill(pid_, SIGKILL);
    while (waitpid(pid_, &status, 0) < 0 && errno == EINTR) {
    }
    pid_ = 0;
    return status;
  }

 private:
  pid_t pid_;
};

std::string explain(int status) {
  if (WIFSIGNALED(status)) return formatted("its parser died (%s)", strsignal(WTERMSIG(status)));
  if (WEXITSTATUS(status) == kNoSandbox)
    return "this system cannot confine its parser with seccomp";
  return "its parser needs more than " + amount(kParserBytes);
}

class Listener {
 public:
  Listener(const Channel& channel, const TargetFiles& files, Allowance& allowance, Answer& answer)
      : channel_(channel), files_(files), allowance_(allowance), answer_(answer) {}

  // False if the time ran out before the child ended.
  bool listen_until(double deadline) {
    for (;;) {
      const double now = steady_time();
      if (now >= deadline) return false;
      pollfd source{channel_.descriptor(), POLLIN, 0};
      if (poll(&source, 1, static_cast<int>((deadline - now) * 1000) + 1) <= 0) continue;
      const std::optional<Report> report = channel_.receive();
      if (!report) return true;
      handle(*report);
    }
  }

 private:
  void handle(const Report& report) {
    using Kind = Report::Kind;
    const auto& [function, symbol, file, line] = report.frame;
    if (report.kind == Kind::kOpenPath || report.kind == Kind::kOpenBuildId) {
      channel_.answer(++files_asked_for_ > kMostFilesAskedFor ? Descriptor()
                      : report.kind == Kind::kOpenPath        ? files_.open(file)
                                                              : files_.open_debug_file(file));
    } else if (report.kind == Kind::kProblem) {
      answer_.problem = printable(function);
    } else if (report.index < answer_.frames.size() && pending_.size() <= kMostInlined) {
      const Frame& frame = pending_.emplace_back(
          Frame{printable(function), printable(symbol), printable(file), std::max(line, 0)});
      allowance_.spend(sizeof frame + frame.function.size() + frame.symbol.size() +
                       frame.file.size());
      if (report.kind == Kind::kLastFrame) {
        answer_.frames[report.index] = std::exchange(pending_, {});
      }
    }
  }

  const Channel& channel_;
  const TargetFiles& files_;
  Allowance& allowance_;
  Answer& answer_;
  std::vector<Frame> pending_;
  int files_asked_for_ = 0;
};

// Empty if all went well, or the child has said itself what did not.
std::string consult_child(const Question& question, const TargetFiles& files, double deadline,
                          Allowance& allowance, Answer& answer) {
  const Elfutils* elfutils = Elfutils::load();
  if (elfutils == nullptr) return "elfutils is not installed (libdw.so.1)";
  if (!question.file) return "it is gone, or no regular ELF file";
  std::string too_late = formatted("the files together took more than %d s", kSecondsForAllFiles);
  if (steady_time() >= deadline) return too_late;
  const double own_deadline = steady_time() + kSecondsPerFile;
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0) return std::strerror(errno);
  const Channel channel{Descriptor(ends[0])};
  std::optional<Channel> childs_end{Channel(Descriptor(ends[1]))};
  std::signal(SIGCHLD, SIG_DFL);
  const pid_t pid = fork();
  if (pid < 0) return std::strerror(errno);
  if (pid == 0) be_parser(*elfutils, question, *childs_end);
  Child child(pid);
  childs_end.reset();
  if (!Listener(channel, files, allowance, answer).listen_until(std::min(deadline, own_deadline))) {
    return deadline < own_deadline ? too_late
                                   : formatted("parsing it took more than %d s", kSecondsPerFile);
  }
  const int status = child.end();
  return status == 0 ? "" : explain(status);
}

}  // namespace

Answer look_up(const Question& question, const TargetFiles& files, double deadline,
               Allowance& allowance) {
  Answer answer{std::vector<std::vector<Frame>>(question.addresses.size()), {}};
  std::string problem = consult_child(question, files, deadline, allowance, answer);
  if (!problem.empty()) answer.problem = std::move(problem);
  return answer;
}

}  // namespace poolalloc::cli
