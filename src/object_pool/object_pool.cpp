#include "object_pool/object_pool.hpp"

#include "base/options.hpp"
#include "os/metadata.hpp"
#include "reclaim/background.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"
#include "topology/topology.hpp"

namespace poolalloc::object_pool {
namespace {

constexpr uint32_t kLane = 0;
// Epochs bound a pool, not a count. This only keeps a chain's counters from overflowing.
constexpr uint32_t kBatchLimit = uint32_t{1} << 30;
constexpr pool::ShardRange kAllShards[] = {{0, pool::kMaxShards}};

topology::Placement own_place() {
  if (!os::single_threaded()) topology::ensure_per_cpu();
  return topology::place(Seats::find_cpu());
}

os::Nanoseconds epoch_length() { return options.epoch_ms * os::kMillisecond; }

}  // namespace

ObjectPool* ObjectPool::create(Destroy destroy) {
  auto* const pool = static_cast<ObjectPool*>(os::allocate_metadata(sizeof(ObjectPool)));
  if (pool == nullptr) return nullptr;
  pool->destroy_ = destroy;
  // Relaxed: the pool is not shared yet.
  pool->next_epoch_.store(reclaim::now() + epoch_length(), std::memory_order_relaxed);
  return pool;
}

void ObjectPool::clear() {
  // Destructors may put more objects.
  for (;;) {
    Magazine* doomed = seats_.take_all_at_rest();
    batches_.drain(kLane, [&](Magazine* batch) { batch->add_to(doomed); });
    if (doomed == nullptr) return;
    destroy_all(doomed);
  }
}

void ObjectPool::unmap() {
  batches_.destroy();
  os::free_metadata(this, sizeof(ObjectPool));
}

void* ObjectPool::get_slow() noexcept {
  Magazine* const magazine = seats_.swap(nullptr);
  if (magazine == nullptr || magazine->count == 0) return refill_and_get(magazine);
  void* const object = magazine->pop();
  put_back(magazine);
  return object;
}

void ObjectPool::put_slow(void* object) noexcept {
  Magazine* const magazine = seats_.swap(nullptr);
  if (magazine == nullptr || magazine->count == Magazine::kCapacity) {
    spill_and_put(magazine, object);
    return;
  }
  magazine->push(object);
  put_back(magazine);
}

void ObjectPool::put_back(Magazine* magazine) {
  // Another thread may have been at this seat meanwhile, or this one may have moved.
  if (Magazine* const displaced = seats_.swap(magazine)) unseat(displaced);
}

void* ObjectPool::refill_and_get(Magazine* magazine) {
  Magazine* const batch = take_batch();
  void* const object = batch != nullptr ? batch->pop() : nullptr;
  if (batch == nullptr) {
    if (magazine != nullptr) put_back(magazine);
  } else if (magazine == nullptr) {
    seat_new(batch);
  } else {
    Magazine::discard(magazine);
    put_back(batch);
  }
  age_if_nobody_else_does();
  return object;
}

void ObjectPool::spill_and_put(Magazine* magazine, void* object) {
  Magazine* const fresh = Magazine::create();
  Magazine* doomed = nullptr;
  if (fresh == nullptr) {
    if (magazine != nullptr) put_back(magazine);
    destroy_(object);
  } else if (magazine == nullptr) {
    fresh->push(object);
    seat_new(fresh);
  } else {
    // Half, so that a program that hovers around a full magazine does not move a batch each time.
    magazine->move_oldest(Magazine::kCapacity / 2, *fresh);
    magazine->push(object);
    publish_or_doom(fresh, doomed);
    put_back(magazine);
  }
  destroy_all(doomed);
  age_if_nobody_else_does();
}

void ObjectPool::seat_new(Magazine* magazine) {
  // Relaxed: request_thread_for_pools orders it before the epoch that it asks for.
  private_magazines_.fetch_add(1, std::memory_order_relaxed);
  put_back(magazine);
  reclaim::request_thread_for_pools();
}

void ObjectPool::unseat(Magazine* magazine) {
  Magazine* doomed = nullptr;
  publish_or_doom(magazine, doomed);
  private_magazines_.fetch_sub(1, std::memory_order_release);  // pairs with may_hold
  destroy_all(doomed);
}

Magazine* ObjectPool::take_batch() {
  const topology::Placement place = own_place();
  Magazine* batch = batches_.get(place.shard, kLane, place.steal_order);
  // An object from another node is still cheaper than a new one.
  if (batch == nullptr) batch = batches_.get(place.shard, kLane, kAllShards);
  if (batch != nullptr && batch->epoch != epoch_.load(std::memory_order_relaxed)) {
    batch->low_water = batch->count;
  }
  return batch;
}

bool ObjectPool::publish(Magazine* batch) {
  batch->epoch = epoch_.load(std::memory_order_relaxed);
  const uint32_t own = own_place().shard;
  // Objects have no spans to fall back on, so when the pin's holder is descheduled, go on to other
  // shards, and make them if need be.
  for (uint32_t step = 0; step < 8; ++step) {
    if (batches_.put((own + step) % pool::kMaxShards, kLane, batch, kBatchLimit)) return true;
  }
  return false;
}

void ObjectPool::publish_or_doom(Magazine* batch, Magazine*& doomed) {
  if (batch->count == 0 || !publish(batch)) batch->add_to(doomed);
}

void ObjectPool::destroy_all(Magazine* list) {
  while (list != nullptr) {
    Magazine* const magazine = list;
    list = magazine->next;
    while (magazine->count != 0) destroy_(magazine->pop());
    Magazine::discard(magazine);
  }
}

void ObjectPool::age() {
  if (!may_hold() || !ageing_.try_take()) return;
  Magazine* doomed = nullptr;
  batches_.drop_victims(kLane, [&](Magazine* batch) { batch->add_to(doomed); });
  for (Magazine* list = seats_.take_all(); list != nullptr;) {
    Magazine* const magazine = list;
    list = magazine->next;
    // Without memory to set them apart, the aged objects get one more epoch.
    if (Magazine* const aged = magazine->low_water != 0 ? Magazine::create() : nullptr) {
      magazine->move_oldest(magazine->low_water, *aged);
      aged->add_to(doomed);
    }
    publish_or_doom(magazine, doomed);
    private_magazines_.fetch_sub(1, std::memory_order_release);  // pairs with may_hold
  }
  batches_.rotate(kLane);
  epoch_.fetch_add(1, std::memory_order_relaxed);
  batches_.collect_rings();
  ageing_.release();
  destroy_all(doomed);
}

// Acquire: a magazine that is no longer counted has its nonempty bit set.
bool ObjectPool::may_hold() const {
  return private_magazines_.load(std::memory_order_acquire) != 0 || batches_.may_hold(kLane);
}

// Only this pool: the caller may hold a lock that the destructors of another one need.
void ObjectPool::age_if_nobody_else_does() {
  if (thread::is_hosted() || !may_hold()) return;
  const os::Nanoseconds now = reclaim::now();
  // Relaxed: the exchange only picks one of the callers.
  os::Nanoseconds due = next_epoch_.load(std::memory_order_relaxed);
  if (now < due ||
      !next_epoch_.compare_exchange_strong(due, now + epoch_length(), std::memory_order_relaxed)) {
    return;
  }
  age();
  if (may_hold()) reclaim::request_thread_for_pools();  // as after a fork
}

void ObjectPool::reset_after_fork() {
  ageing_.release();
  batches_.reset_after_fork();
  private_magazines_.store(seats_.reset_after_fork(), std::memory_order_relaxed);
}

}  // namespace poolalloc::object_pool
