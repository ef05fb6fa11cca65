// The functions behind poolalloc::Pool<T>.
// Rare code: see preload/rare_code.ld.
#include "api/startup.hpp"
#include "object_pool/registry.hpp"
#include "poolalloc/pool.hpp"

namespace object_pool = poolalloc::object_pool;

namespace {

object_pool::ObjectPool& unwrap(poolalloc_pool* pool) {
  return *reinterpret_cast<object_pool::ObjectPool*>(pool);
}

}  // namespace

poolalloc_pool* poolalloc_pool_create(void (*destroy_object)(void*)) noexcept {
  poolalloc::api::ensure_started();
  return reinterpret_cast<poolalloc_pool*>(object_pool::create(destroy_object));
}

void poolalloc_pool_destroy(poolalloc_pool* pool) noexcept { object_pool::destroy(unwrap(pool)); }

void* poolalloc_pool_get(poolalloc_pool* pool) noexcept { return unwrap(pool).get(); }

void poolalloc_pool_put(poolalloc_pool* pool, void* object) noexcept { unwrap(pool).put(object); }
