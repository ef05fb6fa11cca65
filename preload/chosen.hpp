// Whether the loader chose our definition of a name, or one of the program's or another library's.
#pragma once

#include <type_traits>

namespace poolalloc::preload {

// `own` is a local alias of our definition. A stub in the program counts as another definition.
template <typename Function>
bool is_chosen(Function* own, std::type_identity_t<Function*> chosen) {
  // Or the compiler would settle the comparison itself.
  asm("" : "+r"(chosen));
  return own == chosen;
}

bool malloc_and_free_are_ours();

}  // namespace poolalloc::preload
