#pragma once

#include <cstddef>
#include <cstdint>

#include "topology/loader.hpp"

namespace poolalloc::topology {

// A library in a link-map namespace of its own, with its own copy of libc: its own environment,
// heap and errno, and no stdout or stderr. It shares no symbol with the program, which may use
// another version of the same library.
class PrivateLibrary {
 public:
  // `environment` must outlive the object.
  PrivateLibrary(const char* libc_path, const char* name, const char* const* environment);
  ~PrivateLibrary();
  PrivateLibrary(const PrivateLibrary&) = delete;
  PrivateLibrary& operator=(const PrivateLibrary&) = delete;

  [[nodiscard]] bool loaded() const { return library_ != nullptr; }

  // Sets `function` to the library's, and says whether there is one.
  template <typename Function>
  bool find(const char* name, Function*& function) const {
    function = reinterpret_cast<Function*>(find_symbol(name));
    return function != nullptr;
  }

  // A function or variable of its libc, or null.
  template <typename T>
  T* in_libc(const char* name) const {
    return reinterpret_cast<T*>(loader_.symbol(libc_, name));
  }

  // Makes it call `replacement` for a function of libc's, if that can be done.
  void redirect(const char* name, void* replacement) const;

 private:
  [[nodiscard]] void* find_symbol(const char* name) const;
  bool reserve_heap();

  Loader loader_;
  void* libc_ = nullptr;
  void* library_ = nullptr;
  // The private malloc's mapping, which libc would leave behind. 0 if it was not identified.
  uintptr_t heap_ = 0;
  size_t heap_bytes_ = 0;
};

// Whether a debugger, or another tracer, is attached to the calling thread.
bool is_traced();

}  // namespace poolalloc::topology
