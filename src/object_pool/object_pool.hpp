// What is behind poolalloc::Pool<T>: a private magazine per CPU in front of a ShardedPool.
#pragma once

#include <atomic>
#include <cstdint>

#include "object_pool/magazine.hpp"
#include "object_pool/seats.hpp"
#include "os/process.hpp"
#include "pool/pin.hpp"
#include "pool/sharded_pool.hpp"

namespace poolalloc::object_pool {

struct PoolRegistration;

// An object's destructor is the program's code and may do anything, even use this pool or destroy
// it. So it runs with no pin taken and no magazine swapped out.
//
// Lives in a zeroed mapping of its own and is never constructed.
class ObjectPool {
 public:
  using Destroy = void (*)(void*);

  // Returns null if there is no memory.
  static ObjectPool* create(Destroy destroy);
  // Destroys every object. Nobody else may be using the pool.
  void clear();
  // The pool must be clear.
  void unmap();

  [[gnu::always_inline]] void* get() {
    void* object = nullptr;
    if (seats_.try_pop(object)) [[likely]]
      return object;
    return get_slow();
  }

  [[gnu::always_inline]] void put(void* object) {
    if (!seats_.try_push(object)) [[unlikely]]
      put_slow(object);
  }

  // One epoch: destroys the victims and makes victims of the rest.
  void age();
  bool may_hold() const;

  void reset_after_fork();

  PoolRegistration* registration;

 private:
  void* get_slow() noexcept;
  void put_slow(void* object) noexcept;
  void put_back(Magazine* magazine);
  void* refill_and_get(Magazine* magazine);
  void spill_and_put(Magazine* magazine, void* object);
  void seat_new(Magazine* magazine);
  void unseat(Magazine* magazine);
  Magazine* take_batch();
  bool publish(Magazine* batch);
  void publish_or_doom(Magazine* batch, Magazine*& doomed);
  void destroy_all(Magazine* list);
  void age_if_nobody_else_does();

  Destroy destroy_;
  pool::Pin<> ageing_;           // held to rotate
  std::atomic<uint32_t> epoch_;  // rotations so far; relaxed, as a stale one only shifts an age
  // Magazines that are at a seat or swapped out of one. It changes about once per CPU and epoch.
  std::atomic<uint32_t> private_magazines_;
  std::atomic<os::Nanoseconds> next_epoch_;  // for when there is no reclaimer thread
  pool::ShardedPool<Magazine*, 1> batches_;
  Seats seats_;
};

}  // namespace poolalloc::object_pool
