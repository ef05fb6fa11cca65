#include "os/fence.hpp"

#include <linux/membarrier.h>

#include "base/system_call.hpp"
#include "os/process.hpp"

namespace poolalloc::os {
namespace {

// From Linux 5.10, which is newer than the headers of a build for glibc 2.28.
constexpr int kRseqFence = 1 << 7;          // MEMBARRIER_CMD_PRIVATE_EXPEDITED_RSEQ
constexpr int kRegisterRseqFence = 1 << 8;  // MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_RSEQ
constexpr int kOnOneCpu = 1;                // MEMBARRIER_CMD_FLAG_CPU

bool membarrier(int command, int flags = 0, uint32_t cpu = 0) {
  return system_call(SYS_membarrier, command, flags, cpu) == 0;
}

bool fence(int command, int flags, uint32_t cpu) {
  if (single_threaded() || membarrier(command, flags, cpu)) return true;
  prepare_fences();
  return membarrier(command, flags, cpu);
}

}  // namespace

void prepare_fences() {
  membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
  membarrier(kRegisterRseqFence);
}

bool fence_cpu(uint32_t cpu) { return fence(kRseqFence, kOnOneCpu, cpu); }

bool fence_cpus() { return fence(kRseqFence, 0, 0); }

bool fence_threads() { return fence(MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0); }

}  // namespace poolalloc::os
