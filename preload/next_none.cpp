#include "next.hpp"

void* poolalloc::preload::find_next(size_t /*index*/) { return nullptr; }
