// Since 3.12, Python reads /proc/self/stat after each fork, and warns if the process has a second
// thread. Ours steps aside while that file is open. Ending it in fork itself would slow down every
// fork, and leave a parent that then only waits with nobody to give its memory back.
#include <cstdio>
#include <cstring>

#include "api/fork.hpp"
#include "export.hpp"
#include "next.hpp"
#include "thread/program_calls.hpp"
#include "thread/program_threads.hpp"

// Named by labels, as _FILE_OFFSET_BITS makes the first name stand for the second.
extern "C" {
POOLALLOC_EXPORT FILE* replaced_fopen(const char* path, const char* mode) asm("fopen");
POOLALLOC_GLIBC_ONLY(POOLALLOC_EXPORT FILE* replaced_fopen64(const char*,
                                                             const char*) asm("fopen64");)
}

namespace {

using namespace poolalloc;
using preload::next;

constinit thread_local FILE* counting = nullptr;

FILE* open_stream(preload::Hook hook, const char* path, const char* mode) {
  const auto call = next<replaced_fopen>(hook);
  if (!api::has_forked || path == nullptr || std::strcmp(path, "/proc/self/stat") != 0 ||
      thread::program_has_threads()) {
    return call(path, mode);
  }
  api::has_forked = false;
  counting = call(path, mode);
  if (counting != nullptr) thread::step_aside();
  return counting;
}

}  // namespace

extern "C" {

FILE* replaced_fopen(const char* path, const char* mode) {
  return open_stream("fopen", path, mode);
}

POOLALLOC_GLIBC_ONLY(FILE* replaced_fopen64(const char* path, const char* mode) {
  return open_stream("fopen64", path, mode);
})

POOLALLOC_EXPORT int fclose(FILE* stream) {
  if (stream == counting) {
    counting = nullptr;
    thread::come_back();
  }
  return next<fclose>("fclose")(stream);
}

}  // extern "C"
