#include "cli/load_check.hpp"

#include "base/parse.hpp"
#include "cli/allocators.hpp"
#include "cli/support/proc.hpp"

asm(".pushsection .rodata\n"
    "poolalloc_probe_begin: .incbin \"" POOLALLOC_PROBE_FILE
    "\"\n"
    "poolalloc_probe_end:\n"
    ".globl poolalloc_probe_begin, poolalloc_probe_end\n"
    ".hidden poolalloc_probe_begin, poolalloc_probe_end\n"
    ".popsection");
extern "C" const char poolalloc_probe_begin[], poolalloc_probe_end[];

namespace poolalloc::cli {
namespace {

// Through this process, so that it works for descendants that close their descriptors.
std::string path_of(const MemoryFile& file) {
  return folder_of(getpid()) + "/fd/" + std::to_string(file.descriptor());
}

// Both sizes are in MiB. Below the first bound, libraries and stacks account for much of a process.
std::string share_caveat(const std::string& program, uint64_t own, uint64_t heap) {
  if (own < 32 || heap >= own / 8) return {};
  return "only " + std::to_string(heap) + " of the " + std::to_string(own) + " MiB that " +
         program + " held came from malloc; it gets the rest in some other way";
}

}  // namespace

LoadCheck::LoadCheck() {
  const ssize_t size = poolalloc_probe_end - poolalloc_probe_begin;
  if (write(probe_.descriptor(), poolalloc_probe_begin, size) != size) {
    throw Failure(kCannotPrepare, std::string("cannot store the probe: ") + std::strerror(errno));
  }
}

std::string LoadCheck::probe_path() const { return path_of(probe_); }
std::string LoadCheck::probe_setting() const { return "MALLOC_PROBE_REPORT=" + path_of(report_); }

Findings LoadCheck::findings(const std::string& library) const {
  const std::string report = report_.read();
  if (report.empty()) return {.problem = "not loaded: the command ignores LD_PRELOAD"};
  Findings found;
  uint64_t most_private = 0;
  for (std::string_view rest = report; !rest.empty();) {
    std::string_view line = take_field(rest, '\n');
    const std::string_view kind = take_field(line, '\t');
    const std::string program(take_field(line, '\t'));
    const std::string first(take_field(line, '\t'));
    if (kind == "share") {
      const uint64_t own = parse_number(first).value_or(0);
      if (own <= most_private) continue;
      most_private = own;
      found.caveat = share_caveat(program, own, parse_number(line).value_or(0));
    } else if (kind != "malloc") {
      return {.problem = "not in charge: " + program + " takes " +
                         (kind == "new" ? "operator new" : "mallocx and its relatives") + " from " +
                         first + ", as this allocator has no such functions",
              .stopped = true,
              .cxx_runtime = std::string(line)};
    } else if (found.problem.empty() && !same_file(first, library)) {
      found.problem = "not loaded: " + program +
                      (first.empty() ? " has a malloc of its own" : " allocated from " + first);
    }
  }
  return found;
}

}  // namespace poolalloc::cli
