// Many libraries from one file.
#pragma once

namespace poolalloc::hazards {

// Returns a descriptor. The loader takes each copy for another library.
int copy_of(const char* path);
void* open_library(int copy);

// Passes the size at which a threaded program gets the reclaimer's thread, at a moment when
// pthread_create would abort.
void grow_the_heap_inside_dlopen();

}  // namespace poolalloc::hazards
