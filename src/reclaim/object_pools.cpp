#include "reclaim/object_pools.hpp"

#include "base/relaxed.hpp"

namespace poolalloc::reclaim {
namespace {

// The pools guard their own data.
constinit Relaxed<bool (*)()> pool_ageing;

}  // namespace

bool age_object_pools() {
  const auto age_all = pool_ageing.get();
  return age_all != nullptr && age_all();
}

void set_pool_ageing(bool (*age_all)()) { pool_ageing.set(age_all); }

}  // namespace poolalloc::reclaim
