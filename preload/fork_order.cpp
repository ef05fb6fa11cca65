// Keeps our fork handler, which locks the heap, from running before a thread that fork will wait
// for has finished allocating. popen.cpp has one more such case.
#include <cstdio>

#include "api/fork.hpp"
#include "export.hpp"
#include "next.hpp"
#include "os/libc.hpp"

using poolalloc::preload::next;
using Handler = void (*)();

extern "C" {

// clang-format off

// What pthread_atfork calls. The first handlers to be registered are the last to prepare. We ask to
// be initialised first, but before glibc 2.34 libpthread takes that place.
POOLALLOC_GLIBC_ONLY(
POOLALLOC_EXPORT int __register_atfork(Handler prepare, Handler parent, Handler child, void* owner) {
  poolalloc::api::register_fork_handlers();
  return next<__register_atfork>("__register_atfork")(prepare, parent, child, owner);
})

// Flushing all streams holds the lock of their list while it waits for each, whose holder may be in
// malloc. fork takes that lock after the handlers, and musl lets nobody take it sooner.
POOLALLOC_MUSL_ONLY(
POOLALLOC_EXPORT int fflush(FILE* stream) {
  const auto call = next<fflush>("fflush");
  if (stream != nullptr) return call(stream);
  const poolalloc::Guard guard(poolalloc::api::fork_gate);
  return call(nullptr);
})

// clang-format on

}  // extern "C"
