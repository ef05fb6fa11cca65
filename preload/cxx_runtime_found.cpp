// For libpoolalloc.so, which must not load a C++ runtime into C programs. It borrows the program's
// own, through the symbols of the Itanium C++ ABI that libstdc++ and libc++ share. Nothing here
// runs before an allocation has failed.
// Rare code: see preload/rare_code.ld.
#include <dlfcn.h>
#include <link.h>
#include <unwind.h>

#include <climits>
#include <cstring>

#include "base/text.hpp"
#include "cxx_runtime.hpp"
#include "topology/dlerror_guard.hpp"

// Weak references find a runtime that was loaded with the program. They also make the linker export
// these symbols from a program built with -static-libstdc++. The __real_ names come from --wrap.
#pragma GCC visibility push(default)
extern "C" {
[[gnu::weak]] extern char bound_get_new_handler asm("_ZSt15get_new_handlerv");
[[gnu::weak]] extern char bound_bad_alloc_type asm("_ZTISt9bad_alloc");
[[gnu::weak]] extern char bound_bad_alloc_vtable asm("_ZTVSt9bad_alloc");
[[gnu::weak]] extern char bound_allocate_exception asm("__cxa_allocate_exception");
[[gnu::weak]] extern char bound_throw asm("__cxa_throw");
[[gnu::weak]] extern char bound_personality asm("__real___gxx_personality_v0");
[[gnu::weak]] extern char bound_begin_catch asm("__real___cxa_begin_catch");
[[gnu::weak]] extern char bound_end_catch asm("__real___cxa_end_catch");
}
#pragma GCC visibility pop

namespace poolalloc::preload {
namespace {

// Searches a loaded library and those it depends on. The symbol outlives the handle, because the
// code that is waiting for operator new keeps its runtime loaded.
void* find_through(const char* library, const char* name) {
  void* handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
  if (handle == nullptr) return nullptr;
  void* symbol = dlsym(handle, name);
  dlclose(handle);
  return symbol;
}

struct NthLibrary {
  size_t to_skip;
  char path[PATH_MAX];
};

// Copies the path out, as dlopen inside dl_iterate_phdr would take the loader's locks out of order.
int copy_path(dl_phdr_info* library, size_t /*size*/, void* context) {
  auto* wanted = static_cast<NthLibrary*>(context);
  if (wanted->to_skip-- != 0) return 0;
  std::strncat(wanted->path, library->dlpi_name, sizeof wanted->path - 1);
  return 1;
}

// Finds a runtime that came later, with a library opened under RTLD_LOCAL.
void* find_unbound(const char* name, const void* caller) {
  const topology::DlerrorGuard dlerror_guard;
  Dl_info home;
  if (dladdr(caller, &home) != 0) {
    if (void* symbol = find_through(home.dli_fname, name)) return symbol;
  }
  // A tail call hid the caller, or dlopen needed memory. It needs none for a library that the
  // program has opened by name, and one of those brought the runtime in.
  for (size_t index = 0;; ++index) {
    NthLibrary library = {.to_skip = index, .path = {}};
    if (dl_iterate_phdr(copy_path, &library) == 0) return nullptr;
    if (void* symbol = find_through(library.path, name)) return symbol;
  }
}

template <typename T>
T* find(void* bound, const char* name, const void* caller) {
  return reinterpret_cast<T*>(bound != nullptr ? bound : find_unbound(name, caller));
}

template <typename T>
T* require(void* bound, const char* name, const void* caller) {
  T* symbol = find<T>(bound, name, caller);
  if (symbol == nullptr) report_misuse("out of memory, and no std::bad_alloc to throw to", caller);
  return symbol;
}

// An address in the runtime that threw.
const void* thrower(const _Unwind_Exception* exception) {
  return reinterpret_cast<const void*>(exception->exception_cleanup);
}

}  // namespace

std::new_handler current_new_handler(const void* caller) {
  auto* get = find<std::new_handler()>(&bound_get_new_handler, "_ZSt15get_new_handlerv", caller);
  return get != nullptr ? get() : nullptr;
}

void throw_bad_alloc(const void* caller) {
  auto* type = require<void>(&bound_bad_alloc_type, "_ZTISt9bad_alloc", caller);
  auto* vtable = require<void*>(&bound_bad_alloc_vtable, "_ZTVSt9bad_alloc", caller);
  auto* allocate =
      require<void*(size_t)>(&bound_allocate_exception, "__cxa_allocate_exception", caller);
  auto* raise = require<void(void*, void*, void (*)(void*))>(&bound_throw, "__cxa_throw", caller);

  // A bad_alloc is just a pointer to its first virtual function, which follows the offset and the
  // type in the table. Its destructor has nothing to do.
  static_assert(sizeof(std::bad_alloc) == sizeof(void*));
  void* exception = allocate(sizeof(std::bad_alloc));
  *static_cast<void**>(exception) = vtable + 2;
  raise(exception, type, nullptr);
  __builtin_unreachable();
}

// The linker sends the three references that the catch clause in cxx_catch.cpp makes here.
extern "C" {

_Unwind_Reason_Code __wrap___gxx_personality_v0(int version, _Unwind_Action actions,
                                                _Unwind_Exception_Class kind,
                                                _Unwind_Exception* exception,
                                                _Unwind_Context* context) {
  auto* personality = require<decltype(__wrap___gxx_personality_v0)>(
      &bound_personality, "__gxx_personality_v0", thrower(exception));
  return personality(version, actions, kind, exception, context);
}

// Also ends the catch, since only here is the exception at hand to tell which runtime owns it.
void* __wrap___cxa_begin_catch(_Unwind_Exception* exception) {
  auto* begin = require<void*(void*)>(&bound_begin_catch, "__cxa_begin_catch", thrower(exception));
  auto* end = require<void()>(&bound_end_catch, "__cxa_end_catch", thrower(exception));
  begin(exception);
  end();
  return nullptr;
}

void __wrap___cxa_end_catch() {}

}  // extern "C"

}  // namespace poolalloc::preload
