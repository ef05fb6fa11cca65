#include "os/fence.hpp"

#include <linux/membarrier.h>

#include "base/system_call.hpp"
#include "os/process.hpp"

namespace poolalloc::os {
namespace {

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
  membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_RSEQ);
}

bool fence_cpu(uint32_t cpu) {
  return fence(MEMBARRIER_CMD_PRIVATE_EXPEDITED_RSEQ, MEMBARRIER_CMD_FLAG_CPU, cpu);
}

bool fence_cpus() { return fence(MEMBARRIER_CMD_PRIVATE_EXPEDITED_RSEQ, 0, 0); }

bool fence_threads() { return fence(MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0); }

}  // namespace poolalloc::os
