// Rare code: see preload/rare_code.ld.
#include "os/code_object.hpp"

#include <link.h>

#include <span>

#include "base/bits.hpp"

namespace poolalloc::os {

// struct dl_find_object, which older headers lack.
struct FoundObject {
  uint64_t flags;
  void* start;
  void* end;
  link_map* map;
  void* table;
  uint64_t reserved[7];
};

[[gnu::weak, gnu::visibility("default")]] int find_without_lock(
    void* address, FoundObject* result) asm("_dl_find_object");

namespace {

CodeObject search_list(uintptr_t address) {
  struct Query {
    uintptr_t address;
    CodeObject result;
  } query{address, {}};
  const auto visit = [](dl_phdr_info* info, size_t /*size*/, void* data) {
    auto& [address, result] = *static_cast<Query*>(data);
    CodeObject object{.path = info->dlpi_name};
    for (const auto& segment : std::span(info->dlpi_phdr, info->dlpi_phnum)) {
      const uintptr_t start = info->dlpi_addr + segment.p_vaddr;
      if (segment.p_type == PT_LOAD && address - start < segment.p_memsz) object.found = true;
      if (segment.p_type == PT_GNU_EH_FRAME) object.table = start;
    }
    if (object.found) result = object;
    return object.found ? 1 : 0;
  };
  dl_iterate_phdr(visit, &query);
  return query.result;
}

}  // namespace

CodeObject find_code_object(uintptr_t address) {
  if (find_without_lock == nullptr) return search_list(address);
  FoundObject found;
  if (find_without_lock(pointer_to(address), &found) != 0) return {};
  return {true, address_of(found.table), found.map->l_name};
}

}  // namespace poolalloc::os
