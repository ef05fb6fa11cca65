// The poolalloc command: picks a subcommand and reports its failure.
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <span>
#include <string>
#include <string_view>

#include "cli/compare_command.hpp"
#include "cli/failure.hpp"
#include "cli/inspect/commands.hpp"
#include "cli/run_command.hpp"
#include "cli/topology_command.hpp"

namespace poolalloc::cli {
namespace {

struct Subcommand {
  const char* name;
  int (*function)(std::span<char* const> arguments);
  const char* summary;
};

constexpr Subcommand kSubcommands[] = {
    {"run", run_command, "run a program with poolalloc as its malloc"},
    {"compare", compare_command,
     "measure a program or a server under poolalloc and other allocators"},
    {"stats", stats_command, "show what a process's or a service's memory is used for"},
    {"top", top_command, "watch that live"},
    {"profile", profile_command, "find the call stacks that hold a running process's memory"},
    {"topology", topology_command, "show the shards and NUMA nodes that the library chooses"},
};

void print_help(std::FILE* stream) {
  std::fputs("Usage: poolalloc SUBCOMMAND [ARGUMENT...]\n       poolalloc help [SUBCOMMAND]\n\n",
             stream);
  for (const Subcommand& subcommand : kSubcommands) {
    std::fprintf(stream, "  %-10s  %s\n", subcommand.name, subcommand.summary);
  }
  std::fputs(
      "\n"
      "  -h, --help  print this help; after a subcommand, print its help\n"
      "  --version   print the version\n"
      "\n"
      "Example: poolalloc run --stats -- python3 script.py\n",
      stream);
}

const Subcommand* find_subcommand(std::string_view name) {
  for (const Subcommand& subcommand : kSubcommands) {
    if (name == subcommand.name) return &subcommand;
  }
  return nullptr;
}

bool asks_for_help(std::string_view word) {
  return word == "-h" || word == "--help" || word == "help";
}

// `topics` are the words after "help".
int help_command(std::span<char* const> topics) {
  if (topics.empty() || asks_for_help(topics[0])) {
    print_help(stdout);
    return 0;
  }
  const Subcommand* subcommand = find_subcommand(topics[0]);
  if (subcommand == nullptr) {
    throw Failure(kWrongUsage, std::string("no help for '") + topics[0] + "': not a subcommand");
  }
  char option[] = "--help";
  char* const word = option;
  return subcommand->function({&word, 1});
}

// `speaker` is the name that messages start with; it gains the subcommand once that is known.
int dispatch(std::span<char* const> words, std::string& speaker) {
  const std::string first = words[0];
  if (const Subcommand* subcommand = find_subcommand(first)) {
    speaker += " " + first;
    return subcommand->function(words.subspan(1));
  }
  if (asks_for_help(first)) return help_command(words.subspan(1));
  if (first == "--version") {
    std::puts("poolalloc " POOLALLOC_VERSION);
    return 0;
  }
  if (first.starts_with('-')) {
    throw Failure(kWrongUsage, "unknown option '" + first + "'; the subcommand comes first");
  }
  throw Failure(kWrongUsage, "unknown subcommand '" + first +
                                 "'; to run a program of that name: poolalloc run -- " + first);
}

int run_main(std::span<char* const> words) {
  if (words.size() < 2) {
    print_help(stderr);
    return kWrongUsage;
  }
  std::string speaker = "poolalloc";
  try {
    const int status = dispatch(words.subspan(1), speaker);
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
      throw Failure(1, std::string("cannot write the output: ") + std::strerror(errno));
    }
    return status;
  } catch (const Failure& failure) {
    std::fprintf(stderr, "%s: %s\n", speaker.c_str(), failure.what());
    if (failure.status() == kWrongUsage) {
      std::fprintf(stderr, "Try '%s --help'.\n", speaker.c_str());
    }
    return failure.status();
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s: %s\n", speaker.c_str(), error.what());
    return 1;
  }
}

}  // namespace
}  // namespace poolalloc::cli

int main(int count, char** words) {
  return poolalloc::cli::run_main({words, static_cast<size_t>(count)});
}
