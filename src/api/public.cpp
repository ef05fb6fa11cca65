// The functions of <poolalloc/poolalloc.h>, except the statistics.
// Rare code: see preload/rare_code.ld.
#include <poolalloc/poolalloc.h>

#include <bit>
#include <cerrno>

#include "api/allocate.hpp"
#include "api/startup.hpp"
#include "base/confinement.hpp"
#include "profile/profile.hpp"
#include "reclaim/object_pools.hpp"
#include "reclaim/poll.hpp"

using namespace poolalloc;

void* poolalloc_malloc(size_t size) { return api::allocate(size); }

void* poolalloc_calloc(size_t count, size_t size) {
  size_t bytes = 0;
  return api::allocate_zeroed(__builtin_mul_overflow(count, size, &bytes) ? SIZE_MAX : bytes);
}

void* poolalloc_realloc(void* block, size_t size) { return api::reallocate(block, size); }

void* poolalloc_aligned_alloc(size_t alignment, size_t size) {
  if (std::has_single_bit(alignment)) return api::allocate_aligned(size, alignment);
  errno = EINVAL;
  return nullptr;
}

void poolalloc_free(void* block) { api::deallocate(block); }

size_t poolalloc_usable_size(const void* block) { return api::usable_size(block); }

size_t poolalloc_release() {
  // Twice, as pooled objects are victims for an epoch before they are destroyed.
  if (reclaim::age_object_pools()) reclaim::age_object_pools();
  return api::release_memory();
}

void poolalloc_set_memory_limit(size_t bytes) {
  api::ensure_started();
  reclaim::apply_memory_limit(bytes);
}

int poolalloc_write_profile(const char* path) {
  api::ensure_started();
  const Permit permit(Permit::kDemanded);
  return profile::write_profile(path);
}

const char* poolalloc_version() { return POOLALLOC_VERSION; }
