#include "cli/inspect/names/elfutils.hpp"

#include <dlfcn.h>

#include <optional>

namespace poolalloc::cli {
namespace {

template <typename Function>
bool bind(void* library, const char* name, Function& function) {
  function = reinterpret_cast<Function>(dlsym(library, name));
  return function != nullptr;
}

std::optional<Elfutils> find_functions() {
  void* library = dlopen("libdw.so.1", RTLD_NOW);  // it brings libelf
  Elfutils functions{};
  bool whole = library != nullptr;
#define POOLALLOC_BIND(name) whole = whole && bind(library, #name, functions.name);
  POOLALLOC_ELFUTILS_FUNCTIONS(POOLALLOC_BIND)
#undef POOLALLOC_BIND
  return whole ? std::optional(functions) : std::nullopt;
}

}  // namespace

const Elfutils* Elfutils::load() {
  static const std::optional<Elfutils> functions = find_functions();
  return functions ? &*functions : nullptr;
}

}  // namespace poolalloc::cli
