/* The kernel maps a file in runs of 64 KiB around each fault. Code that a small process never
   runs goes into a segment of its own, with the unwind tables, where those runs do not reach. The
   gap keeps the linker and the kernel from joining the two. */
SECTIONS {
  .text.rare (. + 2 * CONSTANT(MAXPAGESIZE)) : {
    *topology/*machine.cpp.o(.text .text.*)
    *topology/load.cpp.o(.text .text.*)
    *topology/private_library.cpp.o(.text .text.*)
    *os/*_thread.cpp.o(.text .text.*)
    *os/identity.cpp.o(.text .text.*)
    *base/*_signals.cpp.o(.text .text.*)
    *topology/dlerror_guard.cpp.o(.text .text.*)
    *poolalloc_stats.dir/*(.text .text.*)
    *poolalloc_profile.dir/*(.text .text.*)
    *poolalloc_check.dir/*(.text .text.*)
    *os/cgroup.cpp.o(.text .text.*)
    *os/file.cpp.o(.text .text.*)
    *poolalloc_object_pool.dir/*(.text .text.*)
    *api/loader_calls.cpp.o(.text .text.*)
    *api/pool_api.cpp.o(.text .text.*)
    *api/stats_api.cpp.o(.text .text.*)
    *api/jemalloc_*.cpp.o(.text .text.*)
    *malloc_control.cpp.o(.text .text.*)
    *cxx_*.cpp.o(.text .text.*)
    *base/text.cpp.o(.text .text.*)
    *heap/page_heap_release.cpp.o(.text .text.*)
    *heap/direct.cpp.o(.text .text.*)
    *heap/evidence.cpp.o(.text .text.*)
    *heap/block.cpp.o(.text .text.*)
    *reclaim/tending.cpp.o(.text .text.*)
    *topology/table.cpp.o(.text .text.*)
    *heap/large.cpp.o(.text .text.*)
    *cache/thread_cache.cpp.o(.text .text.*)
    *reclaim/reclaimer.cpp.o(.text .text.*)
    *api/public.cpp.o(.text .text.*)
  }
} INSERT AFTER .rodata;
