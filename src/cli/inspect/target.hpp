// A process that runs on poolalloc: what can be read from it and asked of it.
#pragma once

#include "cli/inspect/process.hpp"
#include "cli/inspect/reading.hpp"
#include "cli/inspect/record_reader.hpp"

namespace poolalloc::cli {

// Each function throws a ProcessFailure if the process is gone or makes no sense.
class Target {
 public:
  explicit Target(pid_t pid);

  const Process& process() const { return process_; }

  // Asks for a new count and waits a moment. A process that is idle gives its last.
  Reading look();

  // The two halves of that, so that many processes can be asked before any is waited for.
  static constexpr double kAnswerSeconds = 0.1;
  void ask_for_count();
  Reading answer(double deadline) const;

  RecordCopy record() const;
  Sites sites(const Sites& known);

  // For all else that is taken from this process.
  Allowance& allowance() { return allowance_; }

  // The process serves it at its next allocation. Returns 0 or an errno value, and never throws.
  int request(stats::SamplingRequest request) const;

 private:
  template <typename Read>
  auto explained(Read read) const;
  int ask(size_t field, uint32_t request) const;

  Process process_;
  Allowance allowance_;
  RecordPlace place_{};
  std::optional<uint64_t> counts_when_asked_;
};

}  // namespace poolalloc::cli
