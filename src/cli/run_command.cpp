#include "cli/run_command.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

#include "cli/failure.hpp"
#include "cli/locate.hpp"
#include "cli/program_file.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kHelp[] = R"(Usage: poolalloc run [OPTION...] [--] COMMAND [ARGUMENT...]

Runs COMMAND, and every program that it starts, with poolalloc as its malloc.

  --stats         print a summary on stderr at exit (POOLALLOC_STATS=1)
  --check         abort at any heap misuse that checking mode finds (POOLALLOC_CHECK=1)
  --profile PATH  write a heap profile for pprof at exit (POOLALLOC_PROFILE=PATH)
  -h, --help      print this help

Other settings are POOLALLOC_* environment variables; see poolalloc(1).

The exit status is COMMAND's, or 2 for wrong usage, 125 if the run cannot be set up,
126 if COMMAND cannot be executed, and 127 if it is not found.
)";

struct Request {
  bool help = false;
  std::vector<std::string> settings;  // NAME=value
  std::vector<char*> command;
};

// The profile is written at exit: a path that cannot work should not cost a whole run. It is made
// absolute because the command may change directory.
std::string profile_setting(const std::string& path) {
  if (path.empty() || path.starts_with("--")) throw Failure(kWrongUsage, "--profile needs a path");
  const size_t slash = path.rfind('/');
  const std::string directory = slash == std::string::npos ? "./" : path.substr(0, slash + 1);
  const auto refuse = [&](const std::string& culprit, int error) {
    return Failure(kCannotPrepare, "cannot write the profile '" + path + "': " + culprit + ": " +
                                       std::strerror(error));
  };
  struct stat status {};
  if (stat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode)) throw refuse(path, EISDIR);
  if (access(directory.c_str(), W_OK | X_OK) != 0) throw refuse(directory, errno);

  char current[PATH_MAX];
  const bool relative = path[0] != '/' && getcwd(current, sizeof current) != nullptr;
  return "POOLALLOC_PROFILE=" + (relative ? current + ("/" + path) : path);
}

Request parse(std::span<char* const> words) {
  constexpr std::string_view kJoinedProfile = "--profile=";
  Request request;
  size_t next = 0;
  while (next < words.size() && words[next][0] == '-') {
    const std::string word = words[next++];
    if (word == "--") break;
    if (word == "-h" || word == "--help") {
      request.help = true;
    } else if (word == "--stats") {
      request.settings.emplace_back("POOLALLOC_STATS=1");
    } else if (word == "--check") {
      request.settings.emplace_back("POOLALLOC_CHECK=1");
    } else if (word == "--profile") {
      request.settings.push_back(profile_setting(next < words.size() ? words[next++] : ""));
    } else if (word.starts_with(kJoinedProfile)) {
      request.settings.push_back(profile_setting(word.substr(kJoinedProfile.size())));
    } else {
      throw Failure(kWrongUsage, "unknown option '" + word + "'");
    }
  }
  const auto command = words.subspan(next);
  request.command.assign(command.begin(), command.end());
  return request;
}

void apply(const std::vector<std::string>& settings) {
  for (const std::string& setting : settings) {
    const size_t equals = setting.find('=');
    setenv(setting.substr(0, equals).c_str(), setting.c_str() + equals + 1, 1);
  }
}

void warn(const std::string& text) {
  std::fprintf(stderr, "poolalloc run: warning: %s\n", text.c_str());
}

void warn_of_what_escapes(const std::string& program) {
  const char* python_malloc = std::getenv("PYTHONMALLOC");
  if (const auto obstacle = preload_obstacle(program)) {
    warn(*obstacle + ", so preloading does nothing and it keeps its own malloc");
  } else if (const auto holder = own_malloc_holder(program)) {
    warn(*holder + " has a malloc of its own, which preloading does not replace");
  } else if (const auto bundler = bundled_jemalloc_holder(program)) {
    warn(*bundler + " " + kBundledJemalloc);
  } else if (std::getenv("POOLALLOC_PROFILE") != nullptr && runs_python(program) &&
             (python_malloc == nullptr || !std::string_view(python_malloc).starts_with("malloc"))) {
    warn(kPythonPools);
  }
}

}  // namespace

int run_command(std::span<char* const> arguments) {
  Request request = parse(arguments);
  if (request.help) {
    std::fputs(kHelp, stdout);
    return 0;
  }
  if (request.command.empty()) throw Failure(kWrongUsage, "no command to run");

  const std::string program = find_command(request.command[0]);
  apply(request.settings);
  if (const auto obstacle = libc_obstacle(program)) {
    warn(*obstacle + ", so it runs without poolalloc");
  } else {
    apply(preload_settings(find_library()));
    warn_of_what_escapes(program);
  }

  // No process stays in between, so signals, the terminal and the exit status need no forwarding.
  request.command.push_back(nullptr);
  execvp(program.c_str(), request.command.data());
  const int error = errno;
  throw Failure(kCannotExecute,
                "cannot run '" + program + "': " +
                    (error == ENOENT ? "its interpreter does not exist" : std::strerror(error)));
}

}  // namespace poolalloc::cli
