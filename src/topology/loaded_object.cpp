// Rare code: see preload/rare_code.ld.
#include "topology/loaded_object.hpp"

#include <initializer_list>
#include <span>
#include <utility>

#include "base/bits.hpp"
#include "base/parse.hpp"

namespace poolalloc::topology {
namespace {

uint32_t gnu_hash(std::string_view name) {
  uint32_t hash = 5381;
  for (const char letter : name) hash = hash * 33 + letter;
  return hash;
}

}  // namespace

LoadedObject LoadedObject::named(std::string_view ending) {
  using Query = std::pair<std::string_view, LoadedObject>;
  const auto visit = [](dl_phdr_info* object, size_t /*size*/, void* query) {
    auto& [wanted, found] = *static_cast<Query*>(query);
    // Not ends_with, which in libc++ can throw.
    std::string_view path(object->dlpi_name);
    take(path, minus_or_zero(path.size(), wanted.size()));
    if (path != wanted) return 0;
    found.base_ = object->dlpi_addr;
    found.thread_local_data_ = address_of(object->dlpi_tls_data);
    for (const Elf64_Phdr& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
      if (segment.p_type != PT_DYNAMIC) continue;
      found.dynamic_ = pointer_to<Elf64_Dyn>(found.base_ + segment.p_vaddr);
    }
    return 1;
  };
  Query query(ending, LoadedObject());
  dl_iterate_phdr(visit, &query);
  return query.second;
}

uintptr_t LoadedObject::entry(Elf64_Sxword tag) const {
  for (const Elf64_Dyn* entry = dynamic_; entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == tag) return entry->d_un.d_val;
  }
  return 0;
}

// The loader has relocated the entry, unless the section is read-only.
template <typename T>
const T* LoadedObject::table(Elf64_Sxword tag) const {
  const uintptr_t value = entry(tag);
  return pointer_to<T>(value != 0 && value < base_ ? value + base_ : value);
}

const Elf64_Sym* LoadedObject::find(std::string_view name, int type) const {
  const auto* header = table<uint32_t>(DT_GNU_HASH);
  const auto* symbols = table<Elf64_Sym>(DT_SYMTAB);
  const auto* names = table<char>(DT_STRTAB);
  if (header == nullptr || symbols == nullptr || names == nullptr) return nullptr;
  const uint32_t bucket_count = header[0];
  const uint32_t first_hashed = header[1];
  const size_t filter_words = header[2];
  const uint32_t* buckets = header + 4 + 2 * filter_words;
  const uint32_t* chains = buckets + bucket_count;
  for (uint32_t i = buckets[gnu_hash(name) % bucket_count]; i != 0; ++i) {
    const Elf64_Sym& symbol = symbols[i];
    if (name == names + symbol.st_name && ELF64_ST_TYPE(symbol.st_info) == type) return &symbol;
    if ((chains[i - first_hashed] & 1) != 0) break;
  }
  return nullptr;
}

void** LoadedObject::thread_local_pointer(std::string_view name) const {
  const Elf64_Sym* symbol = find(name, STT_TLS);
  if (thread_local_data_ == 0 || symbol == nullptr || symbol->st_size != sizeof(void*)) {
    return nullptr;
  }
  return pointer_to<void*>(thread_local_data_ + symbol->st_value);
}

void** LoadedObject::import_slot(std::string_view name) const {
  const auto* symbols = table<Elf64_Sym>(DT_SYMTAB);
  const auto* names = table<char>(DT_STRTAB);
  // A library that was compiled with -fno-plt has it in the second.
  for (const auto& [start, bytes] : {std::pair(DT_JMPREL, DT_PLTRELSZ), {DT_RELA, DT_RELASZ}}) {
    for (const Elf64_Rela& relocation :
         std::span(table<Elf64_Rela>(start), entry(bytes) / sizeof(Elf64_Rela))) {
      const size_t index = ELF64_R_SYM(relocation.r_info);
      if (index != 0 && name == names + symbols[index].st_name) {
        return pointer_to<void*>(base_ + relocation.r_offset);
      }
    }
  }
  return nullptr;
}

}  // namespace poolalloc::topology
