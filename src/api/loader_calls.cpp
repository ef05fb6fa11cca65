// Rare code: see preload/rare_code.ld.
#include "api/loader_calls.hpp"

#include <elf.h>

#include <algorithm>
#include <span>

#include "base/bits.hpp"
#include "os/code_object.hpp"
#include "os/libc.hpp"
#include "profile/stack.hpp"

namespace poolalloc::api {
namespace {

bool in_loader(uintptr_t address) {
  const uintptr_t loader = os::libc::allocating_loader();
  if (loader == 0) return false;
  const auto* header = pointer_to<const Elf64_Ehdr>(loader);
  return std::ranges::any_of(
      std::span(pointer_to<const Elf64_Phdr>(loader + header->e_phoff), header->e_phnum),
      [&](const Elf64_Phdr& segment) {
        return address - loader - segment.p_vaddr < segment.p_memsz;
      });
}

// Such as the IFUNC resolver of a library that is not yet registered. The stack ends there.
bool in_unknown_code(uintptr_t address) { return !os::find_code_object(address).found; }

}  // namespace

bool called_by_loader() {
  uintptr_t frames[16];
  return std::ranges::any_of(
      std::span(frames, profile::capture_stack(frames)),
      [](uintptr_t frame) { return in_loader(frame) || in_unknown_code(frame); });
}

}  // namespace poolalloc::api
