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

// musl initialises no library first on request.
POOLALLOC_MUSL_ONLY(
POOLALLOC_EXPORT int pthread_atfork(Handler prepare, Handler parent, Handler child) {
  poolalloc::api::register_fork_handlers();
  return next<pthread_atfork>("pthread_atfork")(prepare, parent, child);
})

// Flushing all streams holds the lock of their list while it waits for each, whose holder may be in
// malloc. fork takes that lock after the handlers, and musl lets nobody take it sooner.
POOLALLOC_MUSL_ONLY(
POOLALLOC_EXPORT int fflush(FILE* stream) {
  const auto call = next<fflush>("fflush");
  if (stream != nullptr) return call(stream);
  // musl waits for these two before it takes that lock, so a full pipe must not hold up a fork.
  const int failed = call(stdout) | call(stderr);
  const poolalloc::Guard guard(poolalloc::api::fork_gate);
  return failed | call(nullptr);
})

// clang-format on

}  // extern "C"
