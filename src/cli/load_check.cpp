#include "cli/load_check.hpp"

#include "cli/allocators.hpp"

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
  char pid[32] = {};
  if (readlink("/proc/self", pid, sizeof pid - 1) <= 0) {
    throw Failure(kCannotPrepare, "measuring needs /proc, which is not mounted");
  }
  return std::string("/proc/") + pid + "/fd/" + std::to_string(file.descriptor());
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

std::string LoadCheck::problem(const std::string& library) const {
  const std::string report = report_.read();
  if (report.empty()) return "not loaded: the command ignores LD_PRELOAD";
  for (size_t start = 0, end = 0; start < report.size(); start = end + 1) {
    end = std::min(report.find('\n', start), report.size());
    const std::string line = report.substr(start, end - start);
    const std::string program = line.substr(0, line.find('\t'));
    const std::string file = line.substr(line.find('\t') + 1);
    if (file.empty()) return "not loaded: " + program + " has a malloc of its own";
    if (!same_file(file, library)) return "not loaded: " + program + " allocated from " + file;
  }
  return {};
}

}  // namespace poolalloc::cli
