// Rare code: see preload/rare_code.ld.
#include "topology/machine.hpp"

#include <algorithm>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "os/file.hpp"

namespace poolalloc::topology {
namespace {

constexpr size_t kMachineBytes = kMaxCpus * sizeof(Cpu);
static_assert(kMachineBytes % (64 * kKiB) == 0, "whole pages of every supported size");

constexpr Cpu kPlainCpu = {
    .id = 0, .node = os::kNoNode, .shared_depth = 0, .usable = true, .node_has_memory = false};

// Takes a list such as "0-3,8,10-11\n" one character at a time.
class CpuListParser {
 public:
  explicit CpuListParser(Machine& machine) : machine_(machine) {}

  void feed(char next) {
    if (next >= '0' && next <= '9') {
      last_ = std::min<int>(std::max(last_, 0) * 10 + (next - '0'), kMaxCpus);
    } else if (next == '-') {
      first_ = last_;
      last_ = kNone;
    } else {
      for (int id = first_ == kNone ? std::max(last_, 0) : first_; id <= last_; ++id) {
        machine_.add(id, kPlainCpu);
      }
      first_ = last_ = kNone;
    }
  }

 private:
  static constexpr int kNone = -1;

  Machine& machine_;
  int first_ = kNone;
  int last_ = kNone;
};

void add_online_cpus(Machine& machine) {
  const os::File file("/sys/devices/system/cpu/online");
  if (file.error() != 0) return;
  CpuListParser parser(machine);
  char text[256];
  size_t length = 0;
  do {
    length = file.read(text);
    for (size_t i = 0; i < length; ++i) parser.feed(text[i]);
  } while (length == sizeof text);
  parser.feed('\n');
}

void add_affine_cpus(Machine& machine) {
  uint64_t mask[kMaxCpus / 64] = {};
  const long bytes = system_call(SYS_sched_getaffinity, 0, sizeof mask, +mask);
  for (long id = 0; id < bytes * 8; ++id) {
    if ((mask[id / 64] >> (id % 64) & 1) != 0) machine.add(id, kPlainCpu);
  }
}

}  // namespace

Machine::Machine() : cpus_(pointer_to<Cpu>(os::map(kMachineBytes))) {}

Machine::~Machine() {
  if (cpus_ != nullptr) os::unmap(address_of(cpus_), kMachineBytes);
}

void Machine::add(uint32_t id, Cpu cpu) {
  if (cpus_ == nullptr || id >= kMaxCpus || count_ == kMaxCpus) return;
  cpu.id = static_cast<uint16_t>(id);
  cpus_[count_++] = cpu;
}

void add_kernel_cpus(Machine& machine) {
  // The mask is only the second choice: a pinned thread's says nothing about its process.
  add_online_cpus(machine);
  if (machine.cpus().empty()) add_affine_cpus(machine);
  if (machine.cpus().empty()) machine.add(0, kPlainCpu);
}

}  // namespace poolalloc::topology
