// A pool of constructed objects, after Go's sync.Pool. Needs C++17.
#ifndef POOLALLOC_POOL_HPP
#define POOLALLOC_POOL_HPP

#include <poolalloc/poolalloc.h>

#include <functional>
#include <memory>
#include <type_traits>
#include <utility>

// What Pool<T> is made of. Use the class instead.
extern "C" {
struct poolalloc_pool;
POOLALLOC_API poolalloc_pool* poolalloc_pool_create(void (*destroy_object)(void*)) noexcept;
POOLALLOC_API void poolalloc_pool_destroy(poolalloc_pool* pool) noexcept;
POOLALLOC_API void* poolalloc_pool_get(poolalloc_pool* pool) noexcept;
POOLALLOC_API void poolalloc_pool_put(poolalloc_pool* pool, void* object) noexcept;
}

namespace poolalloc {

// Keeps objects that are costly to make, for any thread to use again. They come back as they were
// put. A pool is a cache, not a container: get may miss an object that another CPU keeps.
//
// An object is deleted after two idle epochs, on the reclaimer's thread, or else by a call of
// poolalloc_release, or by a member of this pool. It is never deleted inside malloc or free, or
// under one of the allocator's locks.
template <typename T>
class Pool {
  static_assert(std::is_object_v<T> && !std::is_array_v<T> && !std::is_const_v<T>,
                "Pool<T> holds single, modifiable objects");

 public:
  using Factory = std::function<std::unique_ptr<T>()>;

  class PutBack {
   public:
    PutBack() noexcept = default;
    explicit PutBack(Pool& pool) noexcept : pool_(&pool) {}
    void operator()(T* object) const noexcept {
      std::unique_ptr<T> owned(object);
      if (pool_ != nullptr) pool_->put(std::move(owned));
    }

   private:
    Pool* pool_ = nullptr;
  };
  // Puts its object back when it goes. It must not outlive the pool.
  using Handle = std::unique_ptr<T, PutBack>;

  Pool() : Pool(Factory()) {}
  // Several threads may call `factory` at once.
  explicit Pool(Factory factory)
      : factory_(std::move(factory)), pool_(poolalloc_pool_create(&destroy_object)) {}

  // Deletes the pooled objects, and waits for any that the reclaimer is deleting.
  ~Pool() {
    if (pool_ != nullptr) poolalloc_pool_destroy(pool_);
  }

  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;

  // A pooled object, or else the factory's, or else null. Throws only what the factory throws.
  [[nodiscard]] std::unique_ptr<T> get() {
    void* const object = pool_ != nullptr ? poolalloc_pool_get(pool_) : nullptr;
    if (object == nullptr && factory_) return factory_();
    return std::unique_ptr<T>(static_cast<T*>(object));
  }

  // Ignores null. Deletes the object at once if there is no memory to keep it.
  void put(std::unique_ptr<T> object) noexcept {
    if (object != nullptr && pool_ != nullptr) poolalloc_pool_put(pool_, object.release());
  }

  // As get, but the object returns by itself.
  [[nodiscard]] Handle borrow() { return Handle(get().release(), PutBack(*this)); }

 private:
  static void destroy_object(void* object) noexcept {
    std::default_delete<T>()(static_cast<T*>(object));
  }

  const Factory factory_;
  poolalloc_pool* const pool_;  // null if memory ran out: then nothing is kept
};

}  // namespace poolalloc

#endif
