// malloc and free on the CPU's private lists: no lock, no atomic read-modify-write, no call.
#pragma once

#include "heap/page_map.hpp"
#include "heap/size_class.hpp"
#include "os/rseq.hpp"

namespace poolalloc::cache {

// What all threads read. It is set by cache::start and hardly changes. Until then the limits are 0,
// so nothing else is read.
struct alignas(64) FastPath {
  size_t size_end;  // requests below this take the fast path
  os::rseq::AreaOffset area;
  uint64_t secret;
  heap::Window window;
  heap::ClassTable classes;
};

[[gnu::visibility("hidden")]] extern FastPath fast_path;

// Lists whose gate names no CPU.
[[gnu::visibility("hidden")]] extern uint64_t no_lists[1];

// Those of the CPU on which the thread last took a slow path. The sections check that it is still
// there, so a first call, a move, a drain and a missing rseq need no test of their own.
inline constinit thread_local os::rseq::ThreadLists thread_lists = {no_lists, no_lists};

// Keeps the address in a register. Naming each field by its own address takes more instructions.
[[gnu::always_inline]] inline const FastPath& held_fast_path() {
  const FastPath* path = &fast_path;
  asm("" : "+r"(path));
  return *path;
}

[[gnu::always_inline]] inline bool pop_private(size_t size_class, void*& block) {
  return os::rseq::pop(fast_path.area, thread_lists, size_class, fast_path.secret, block);
}

// The list of tag 0 stays full, so a block that is not small misses here too.
[[gnu::always_inline]] inline bool push_private(size_t tag, void* block) {
  return os::rseq::push(fast_path.area, thread_lists.by_tag, tag, fast_path.secret, block);
}

// False if the block lies outside the window, as all do in checking mode.
[[gnu::always_inline]] inline bool tag_in_window(const void* block, size_t& tag) {
  const heap::Window& window = fast_path.window;
  const uintptr_t address = address_of(block);
  if (address < window.low.get() || address >= window.high.get()) [[unlikely]]
    return false;
  tag = pointer_to<Relaxed<uint16_t>>(window.tags)[address / heap::kTileBytes].get();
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
