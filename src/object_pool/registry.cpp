#include "object_pool/registry.hpp"

#include <pthread.h>

#include <atomic>
#include <cstdint>
#include <new>

#include "os/metadata.hpp"
#include "os/process.hpp"
#include "reclaim/object_pools.hpp"

namespace poolalloc::object_pool {

// Registrations are reused but never freed or unlinked. So the list needs no lock, which epochs
// could not hold over destructors anyway, and a fork always finds it whole.
struct PoolRegistration {
  static constexpr uint32_t kTaken = 1;
  static constexpr uint32_t kOpen = 2;  // epochs may start to visit `pool`
  static constexpr uint32_t kVisit = 4;

  std::atomic<uint32_t> state{kTaken};  // the two flags + kVisit * visits in progress
  ObjectPool* pool = nullptr;
  PoolRegistration* next = nullptr;
};

namespace {

using Registration = PoolRegistration;

// An epoch's work on one pool. Visits nest if a destructor calls poolalloc_release.
struct Visit {
  Registration* registration;
  Visit* outer;
  bool pool_destroyed = false;  // by a destructor that ran in this visit
};

constinit std::atomic<Registration*> registrations{nullptr};
constinit thread_local Visit* innermost_visit = nullptr;

uint32_t own_visits(const Registration* registration) {
  uint32_t visits = 0;
  for (const Visit* visit = innermost_visit; visit != nullptr; visit = visit->outer) {
    if (visit->registration == registration) ++visits;
  }
  return visits;
}

// Acquire pairs with take_registration.
Registration* first_registration() { return registrations.load(std::memory_order_acquire); }

Registration* take_registration() {
  for (Registration* each = first_registration(); each != nullptr; each = each->next) {
    uint32_t state = each->state.load(std::memory_order_relaxed);
    // Acquire pairs with free_pool.
    if (state == 0 && each->state.compare_exchange_strong(state, Registration::kTaken,
                                                          std::memory_order_acquire)) {
      return each;
    }
  }
  void* const memory = os::allocate_metadata(sizeof(Registration));
  if (memory == nullptr) return nullptr;
  auto* const added = new (memory) Registration;
  while (!registrations.compare_exchange_weak(added->next, added, std::memory_order_release)) {
  }
  return added;
}

void free_pool(Registration& registration) {
  registration.pool->clear();
  registration.pool->unmap();
  registration.state.store(0, std::memory_order_release);
}

// Returns whether the pool still holds anything.
bool age(Registration& registration) {
  uint32_t state = registration.state.load(std::memory_order_relaxed);
  do {
    if ((state & Registration::kOpen) == 0) return false;
    // Acquire pairs with the opening.
  } while (!registration.state.compare_exchange_weak(state, state + Registration::kVisit,
                                                     std::memory_order_acquire));
  Visit visit{&registration, innermost_visit};
  innermost_visit = &visit;
  registration.pool->age();
  innermost_visit = visit.outer;
  if (visit.pool_destroyed) {
    free_pool(registration);
    return false;
  }
  const bool holds = registration.pool->may_hold();
  // Release: the visit comes before the pool is freed.
  state = registration.state.fetch_sub(Registration::kVisit, std::memory_order_release);
  if ((state & Registration::kOpen) == 0) os::wake_all(registration.state);
  return holds;
}

bool age_all() {
  bool holds = false;
  for (Registration* each = first_registration(); each != nullptr; each = each->next) {
    holds |= age(*each);
  }
  return holds;
}

void reset_after_fork() {
  // Then no thread has vanished, and this one may be in a signal handler, inside a pool.
  if (os::single_threaded()) return;
  for (Registration* each = first_registration(); each != nullptr; each = each->next) {
    // Relaxed: there is no other thread.
    const uint32_t flags = each->state.load(std::memory_order_relaxed) % Registration::kVisit;
    each->state.store(flags + own_visits(each) * Registration::kVisit, std::memory_order_relaxed);
    if ((flags & Registration::kOpen) != 0) each->pool->reset_after_fork();
  }
}

void connect() {
  pthread_atfork(nullptr, nullptr, reset_after_fork);
  reclaim::set_pool_ageing(age_all);
}

}  // namespace

ObjectPool* create(ObjectPool::Destroy destroy_object) {
  static constinit pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, connect);
  ObjectPool* const pool = ObjectPool::create(destroy_object);
  if (pool == nullptr) return nullptr;
  Registration* const registration = take_registration();
  if (registration == nullptr) {
    pool->unmap();
    return nullptr;
  }
  pool->registration = registration;
  registration->pool = pool;
  registration->state.fetch_or(Registration::kOpen, std::memory_order_release);
  return pool;
}

void destroy(ObjectPool& pool) {
  Registration& registration = *pool.registration;
  // Relaxed: it only keeps new visits away. The load below acquires those that have ended.
  registration.state.fetch_and(~Registration::kOpen, std::memory_order_relaxed);
  const uint32_t alone = Registration::kTaken + own_visits(&registration) * Registration::kVisit;
  for (uint32_t state = 0; (state = registration.state.load(std::memory_order_acquire)) != alone;) {
    os::wait(registration.state, state, os::kForever);
  }
  // A pooled object may own its pool. Then this thread's outermost visit still needs the memory.
  Visit* outermost = nullptr;
  for (Visit* visit = innermost_visit; visit != nullptr; visit = visit->outer) {
    if (visit->registration == &registration) outermost = visit;
  }
  if (outermost == nullptr) {
    free_pool(registration);
  } else {
    pool.clear();
    outermost->pool_destroyed = true;
  }
}

}  // namespace poolalloc::object_pool
