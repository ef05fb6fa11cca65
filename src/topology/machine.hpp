// A plain description of the machine, from which the table is built.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "os/memory.hpp"

namespace poolalloc::topology {

// The most CPUs that Linux can be configured for. Higher ids are treated like late CPUs.
inline constexpr uint32_t kMaxCpus = 8192;

struct Cpu {
  uint16_t id;
  int16_t node;  // the kernel's number, or os::kNoNode
  // Depth in the machine's tree of the smallest part that also holds the previous usable CPU.
  uint8_t shared_depth;
  bool usable;             // online and in the process's cpuset
  bool node_has_memory;    // that the cpuset allows
  bool new_cache = false;  // it has caches, and shares none with the previous usable CPU
};

// CPUs, with neighbours in the machine next to each other. Lives in a mapping of its own, because
// it is filled inside malloc and on small stacks.
class Machine {
 public:
  Machine();
  ~Machine();
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;

  // Ignores the CPU if there is no room for it, as when the mapping failed.
  void add(uint32_t id, Cpu cpu);
  void clear() { count_ = 0; }
  [[nodiscard]] std::span<const Cpu> cpus() const { return {cpus_, count_}; }

 private:
  Cpu* cpus_;
  size_t count_ = 0;
};

// Adds the kernel's online CPUs, or without /sys those of the caller's affinity mask, as one node.
void add_kernel_cpus(Machine& machine);

}  // namespace poolalloc::topology
