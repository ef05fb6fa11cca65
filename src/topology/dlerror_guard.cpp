// Rare code: see preload/rare_code.ld.
#include "topology/dlerror_guard.hpp"

#include <dlfcn.h>
#include <link.h>

#include <cstdint>
#include <string_view>
#include <utility>

#include "base/bits.hpp"

namespace poolalloc::topology {
namespace {

// Since 2.34, glibc keeps the state behind this thread-local pointer. Linking to it would tie the
// library to one build of glibc, and dlsym would destroy the state, so we search libc's symbols.
constexpr std::string_view kStateName = "__libc_dlerror_result";

constexpr uint32_t gnu_hash(std::string_view name) {
  uint32_t hash = 5381;
  for (const char letter : name) hash = hash * 33 + letter;
  return hash;
}

template <typename T>
const T* dynamic_table(const dl_phdr_info& object, Elf64_Sxword tag) {
  for (size_t i = 0; i < object.dlpi_phnum; ++i) {
    if (object.dlpi_phdr[i].p_type != PT_DYNAMIC) continue;
    const auto* entry = pointer_to<Elf64_Dyn>(object.dlpi_addr + object.dlpi_phdr[i].p_vaddr);
    for (; entry->d_tag != DT_NULL; ++entry) {
      // The loader has relocated the entry, unless the section is read-only.
      const uintptr_t value = entry->d_un.d_ptr;
      if (entry->d_tag == tag) {
        return pointer_to<T>(value < object.dlpi_addr ? value + object.dlpi_addr : value);
      }
    }
  }
  return nullptr;
}

const Elf64_Sym* find_state_symbol(const dl_phdr_info& object) {
  const auto* header = dynamic_table<uint32_t>(object, DT_GNU_HASH);
  const auto* symbols = dynamic_table<Elf64_Sym>(object, DT_SYMTAB);
  const auto* names = dynamic_table<char>(object, DT_STRTAB);
  if (header == nullptr || symbols == nullptr || names == nullptr) return nullptr;
  const uint32_t bucket_count = header[0];
  const uint32_t first_hashed = header[1];
  const size_t filter_words = header[2];
  const uint32_t* buckets = header + 4 + 2 * filter_words;
  const uint32_t* chains = buckets + bucket_count;
  for (uint32_t i = buckets[gnu_hash(kStateName) % bucket_count]; i != 0; ++i) {
    if (kStateName == names + symbols[i].st_name) return &symbols[i];
    if ((chains[i - first_hashed] & 1) != 0) break;
  }
  return nullptr;
}

int find_state(dl_phdr_info* object, size_t /*size*/, void* result) {
  const bool is_libc = std::string_view(object->dlpi_name).ends_with("/libc.so.6");
  if (!is_libc || object->dlpi_tls_data == nullptr) return 0;
  const Elf64_Sym* symbol = find_state_symbol(*object);
  if (symbol != nullptr && ELF64_ST_TYPE(symbol->st_info) == STT_TLS &&
      symbol->st_size == sizeof(void*)) {
    *static_cast<void***>(result) =
        pointer_to<void*>(address_of(object->dlpi_tls_data) + symbol->st_value);
  }
  return 1;
}

}  // namespace

DlerrorGuard::DlerrorGuard() {
  dl_iterate_phdr(find_state, &state_);
  if (state_ != nullptr) saved_ = std::exchange(*state_, nullptr);
}

DlerrorGuard::~DlerrorGuard() {
  // One call takes our message, if there is one, and the next frees it.
  if (dlerror() != nullptr) dlerror();
  if (state_ != nullptr) *state_ = saved_;
}

}  // namespace poolalloc::topology
