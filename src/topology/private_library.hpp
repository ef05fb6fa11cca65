#pragma once

#include <cstddef>
#include <cstdint>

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

 private:
  [[nodiscard]] void* find_symbol(const char* name) const;
  bool reserve_heap();

  void* libc_ = nullptr;
  void* library_ = nullptr;
  // The private malloc's mapping, which libc would leave behind. 0 if it was not identified.
  uintptr_t heap_ = 0;
  size_t heap_bytes_ = 0;
};

}  // namespace poolalloc::topology
