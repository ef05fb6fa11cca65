// malloc and free on the CPU's private lists: no lock, no atomic read-modify-write, no call.
#pragma once

#include "heap/page_map.hpp"
#include "heap/size_class.hpp"
#include "os/rseq.hpp"

namespace poolalloc::cache {

// For each CPU, the distance from `dummy` to its lists. An entry of 0 thus leads to lists that are
// both empty and full: so do first use, a drain in progress and the ids -1 and -2.
struct CpuTable {
  ptrdiff_t* entries() { return storage + 2; }
  ptrdiff_t storage[2 + os::rseq::kMaxCpus];
};

// All that the fast path reads. The part before the CPU tables is set by cache::start and hardly
// changes. Until then both limits are 0, so nothing else is read.
struct alignas(64) FastPath {
  size_t size_end;  // requests below this take the fast path
  os::rseq::AreaOffset area;
  uint64_t secret;
  heap::Window window;
  heap::ClassTable classes;

  alignas(64) CpuTable pop;  // leads to the lists of the CPU's own node, by size class
  CpuTable push;             // leads to the lists of all nodes, by tag
  uint64_t dummy[heap::kMaxNodes * heap::kTagsPerNode];
};

[[gnu::visibility("hidden")]] extern FastPath fast_path;

// Keeps the address in a register. Naming each field by its own address takes more instructions.
[[gnu::always_inline]] inline const FastPath& held_fast_path() {
  const FastPath* path = &fast_path;
  asm("" : "+r"(path));
  return *path;
}

[[gnu::always_inline]] inline bool pop_private(size_t size_class, void*& block) {
  const FastPath& path = held_fast_path();
  return os::rseq::pop<offsetof(FastPath, pop.storage[2]), offsetof(FastPath, dummy)>(
      path.area, &path, size_class, path.secret, block);
}

// The lists of tag 0 stay full, so a block that is not small misses here too.
[[gnu::always_inline]] inline bool push_private(size_t tag, void* block) {
  const FastPath& path = held_fast_path();
  return os::rseq::push<offsetof(FastPath, push.storage[2]), offsetof(FastPath, dummy)>(
      path.area, &path, tag, path.secret, block);
}

// False if the block lies outside the window, as all do in checking mode.
[[gnu::always_inline]] inline bool tag_in_window(const void* block, size_t& tag) {
  const FastPath& path = held_fast_path();
  const size_t tile = (address_of(block) - path.window.start) / heap::kTileBytes;
  if (tile >= path.window.tiles.get()) [[unlikely]]
    return false;
  tag = path.window.tags[tile].get();
  return true;
}

[[gnu::always_inline]] inline bool try_allocate(size_t size, void*& block) {
  const FastPath& path = held_fast_path();
  if (size >= path.size_end) [[unlikely]]
    return false;
  return pop_private(path.classes.look_up(size), block);
}

[[gnu::always_inline]] inline bool try_deallocate(void* block) {
  size_t tag = 0;
  return tag_in_window(block, tag) && push_private(tag, block);
}

}  // namespace poolalloc::cache
