// A process that runs on poolalloc: what can be read from it and asked of it.
#pragma once

#include "cli/inspect/process.hpp"
#include "cli/inspect/reading.hpp"
#include "cli/inspect/record_reader.hpp"

namespace poolalloc::cli {

// Each function throws a Failure if the process is gone or makes no sense.
class Target {
 public:
  explicit Target(pid_t pid);

  const Process& process() const { return process_; }

  // Asks for a new count and waits a moment. A process that is idle gives its last.
  Reading look() const;

  RecordCopy record() const;
  Sites sites() const;

  // The process serves it at its next allocation. Returns 0 or an errno value, and never throws.
  int request(stats::SamplingRequest request) const;

 private:
  template <typename Read>
  auto explained(Read read) const;
  int ask(size_t field, uint32_t request) const;

  Process process_;
  RecordPlace place_{};
};

}  // namespace poolalloc::cli
