// Random calls to an allocator, each checked against a record of what the heap must hold.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace shadow {

struct Request {
  size_t size;
  size_t alignment;  // a power of two, at least 16
};

using Release = void (*)(void* block, Request request);
using Resize = void* (*)(void* block, size_t size);

enum Promise : uint8_t {
  kPlain = 0,
  kZeroed = 1,
  kAligned = 2,      // as requested
  kPageAligned = 4,  // whatever was requested
  kResizable = 8,    // realloc and free accept it
};

// One way to get a block, with the ways to give it back.
struct Source {
  const char* name;
  unsigned promises;
  void* (*allocate)(Request request);
  std::span<const Release> releases;
};

struct Allocator {
  std::span<const Source> sources;
  std::span<const Resize> resizes;
  std::span<const Release> releases_after_resize;
  size_t (*usable_size)(void* block);
  void (*trim)();
};

// Takes SEED THREADS STEPS from the command line. The threads share their blocks. Aborts if a block
// is misaligned, too small, not zeroed, overlaps another or loses its contents.
int run(const Allocator& allocator, int argument_count, char** arguments);

}  // namespace shadow
