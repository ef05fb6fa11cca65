// The list through which epochs reach every pool.
#pragma once

#include "object_pool/object_pool.hpp"

namespace poolalloc::object_pool {

// Null if memory has run out. Requires that the library has started.
ObjectPool* create(ObjectPool::Destroy destroy_object);

// Waits for the epochs that are at work on the pool.
void destroy(ObjectPool& pool);

}  // namespace poolalloc::object_pool
