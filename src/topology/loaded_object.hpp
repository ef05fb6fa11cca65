// The symbol tables of a library that is in memory, read without the loader's help. Another
// preloaded library may have replaced any of the loader's functions.
#pragma once

#include <link.h>

#include <cstdint>
#include <string_view>

namespace poolalloc::topology {

class LoadedObject {
 public:
  explicit LoadedObject(const link_map& map) : base_(map.l_addr), dynamic_(map.l_ld) {}
  // The one whose path has this ending. If none is loaded, it has no symbols.
  static LoadedObject named(std::string_view ending);

  // One of its own functions, or null.
  template <typename Function>
  [[nodiscard]] Function* function(std::string_view name) const {
    const Elf64_Sym* symbol = find(name, STT_FUNC);
    return symbol != nullptr ? reinterpret_cast<Function*>(base_ + symbol->st_value) : nullptr;
  }

  // One of its thread-local pointers, as the caller of named() has it, or null.
  [[nodiscard]] void** thread_local_pointer(std::string_view name) const;

  // Where it keeps the address of a function that it calls in another library, or null.
  [[nodiscard]] void** import_slot(std::string_view name) const;

 private:
  LoadedObject() = default;

  [[nodiscard]] const Elf64_Sym* find(std::string_view name, int type) const;
  [[nodiscard]] uintptr_t entry(Elf64_Sxword tag) const;
  template <typename T>
  const T* table(Elf64_Sxword tag) const;

  uintptr_t base_ = 0;
  const Elf64_Dyn* dynamic_ = nullptr;
  uintptr_t thread_local_data_ = 0;
};

}  // namespace poolalloc::topology
