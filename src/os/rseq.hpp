// Restartable sequences on per-CPU lists.
//
// A list is one word: the first block's address << 16 | capacity << 8 | room, the number of pushes
// that still fit. The word 0 is both empty and full. A block's first word is its link, made of the
// step from its address to the next block's, or to 0. So a pop adds the step to the list, and a
// push finds a double free in the subtraction that it needs anyway.
//
// A CPU's lists are an array. The upper half of its first word is their gate: the id of the CPU
// that may use them, or less than -2. Each section compares the CPU id with the gate, beside its
// work and not before it, and commits with a single store. It writes no field of the kernel's area
// but rseq_cs. A section that the kernel aborts does not start again; it fails like a miss. So
// every call ends, even under a debugger's single steps.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/bits.hpp"

namespace poolalloc::os {

// The kernel's struct rseq, in its original size.
struct alignas(32) RseqArea {
  // Negative while the area is not registered. The kernel writes it at any time.
  int32_t cpu() const { return *static_cast<const volatile int32_t*>(&cpu_id); }

  uint32_t cpu_id_start = 0;
  int32_t cpu_id = -1;
  uint64_t rseq_cs = 0;
  uint32_t flags = 0;
  uint32_t rest[3] = {};
};

// The area that the kernel has for the calling thread: libc's, or where libc knows no rseq our own,
// which the first call in each thread registers. Null if there is none at the moment. The address
// stays good for the thread's life, and the CPU there turns negative if the area is taken back.
RseqArea* rseq_area();

}  // namespace poolalloc::os

namespace poolalloc::os::rseq {

// Twice the largest NR_CPUS of any kernel. Tables also have entries for the ids -1 and -2, which
// mean that the thread is not registered.
inline constexpr uint32_t kMaxCpus = 16384;

inline constexpr int kAddressShift = 16;
inline constexpr uint64_t kRoomMask = 0xff;
inline constexpr int kCapacityShift = 8;
// A link is rotr(step << 16, kLinkRotation) ^ secret. These bits of step << 16 are zero, as blocks
// are aligned to 16 bytes, and the rotation puts some of them at each end of the link.
inline constexpr uint64_t kLinkCheckMask = 0xfffff;
inline constexpr int kLinkRotation = 8;
inline constexpr size_t kGateOffset = 4;

// The distance from the thread pointer to the area; the same in every thread.
using AreaOffset = ptrdiff_t;

// Null if this process uses rseq, or else the reason why not. The answer never changes.
const char* unusable_reason();

// For a thread that libc does not know, before it calls anything else.
void never_register_this_thread();

// An area that is never registered, on which the sections fail.
AreaOffset unregistered_area();
// Requires that unusable_reason() is null.
AreaOffset registered_area();

// Ends or renews the registration of the calling thread. False if the kernel refuses.
// Requires that rseq_area() has returned an area in this thread.
bool set_registered(bool registered);

// Negative if the thread is not registered.
inline int32_t current_cpu(AreaOffset area);

// A thread-local variable.
struct ThreadLists {
  uint64_t* by_tag;    // all of a CPU's lists
  uint64_t* by_class;  // among them, those of its own node
};

// The next three fail unless the gate of `lists` names the caller's CPU.

// From by_class[index]. Also fails if the list is empty or the first block's link is damaged. It
// reads both pointers inside the section, so a signal handler cannot set them apart.
inline bool pop(AreaOffset area, const ThreadLists& lists, size_t index, const uint64_t& secret,
                void*& block);

// Also fails if the list is full or `block` is its first block already.
inline bool push(AreaOffset area, uint64_t* lists, size_t index, const uint64_t& secret,
                 void* block);

// Swaps the whole list with `list`.
inline bool exchange(AreaOffset area, uint64_t* lists, size_t index, uint64_t& list);

}  // namespace poolalloc::os::rseq

#if defined(__x86_64__)
#include "os/rseq_x86_64.hpp"
#else
#include "os/rseq_aarch64.hpp"
#endif
