// poolalloc for single containers, whatever malloc the program uses. Needs C++17.
#ifndef POOLALLOC_MEMORY_RESOURCE_HPP
#define POOLALLOC_MEMORY_RESOURCE_HPP

#include <poolalloc/poolalloc.h>

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory_resource>
#include <new>

namespace poolalloc {
namespace detail {

template <typename Error>
[[noreturn]] void fail() {
#ifdef __cpp_exceptions
  throw Error();
#else
  std::abort();
#endif
}

// Fails as operator new does.
inline void* allocate_or_throw(std::size_t bytes, std::size_t alignment) {
  for (;;) {
    void* const block = alignment <= alignof(std::max_align_t)
                            ? poolalloc_malloc(bytes)
                            : poolalloc_aligned_alloc(alignment, bytes);
    if (block != nullptr) return block;
    const std::new_handler handler = std::get_new_handler();
    if (handler == nullptr) fail<std::bad_alloc>();
    handler();
  }
}

class Resource final : public std::pmr::memory_resource {
  void* do_allocate(std::size_t bytes, std::size_t alignment) override {
    return allocate_or_throw(bytes, alignment);
  }
  void do_deallocate(void* block, std::size_t /*bytes*/, std::size_t /*alignment*/) override {
    poolalloc_free(block);
  }
  bool do_is_equal(const std::pmr::memory_resource& other) const noexcept override {
    return this == &other;
  }
};

}  // namespace detail

// As std::pmr::new_delete_resource: one resource for all threads, which is never destroyed.
inline std::pmr::memory_resource* memory_resource() noexcept {
  alignas(detail::Resource) static unsigned char storage[sizeof(detail::Resource)];
  static auto* const resource = new (storage) detail::Resource;
  return resource;
}

// As std::allocator. All instances are equal.
template <typename T>
class Allocator {
 public:
  using value_type = T;

  constexpr Allocator() noexcept = default;
  template <typename U>
  constexpr Allocator(const Allocator<U>& /*other*/) noexcept {}

  [[nodiscard]] T* allocate(std::size_t count) {
    if (count > SIZE_MAX / sizeof(T)) detail::fail<std::bad_array_new_length>();
    return static_cast<T*>(detail::allocate_or_throw(count * sizeof(T), alignof(T)));
  }
  void deallocate(T* block, std::size_t /*count*/) noexcept { poolalloc_free(block); }

  template <typename U>
  constexpr bool operator==(const Allocator<U>& /*other*/) const noexcept {
    return true;
  }
  template <typename U>
  constexpr bool operator!=(const Allocator<U>& /*other*/) const noexcept {
    return false;
  }
};

}  // namespace poolalloc

#endif
