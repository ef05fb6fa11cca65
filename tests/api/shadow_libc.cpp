// The shadow model over every entry point of libc and C++.
#include <malloc.h>

#include <cstdlib>
#include <new>

#include "libc_extras.hpp"
#include "shadow_model.hpp"

namespace {

using namespace shadow;
using std::nothrow;

std::align_val_t alignment_of(Request request) { return std::align_val_t{request.alignment}; }

void call_free(void* block, Request /*request*/) { free(block); }
void call_libc_free(void* block, Request /*request*/) { __libc_free(block); }
void call_cfree(void* block, Request /*request*/) { (cfree != nullptr ? cfree : free)(block); }

void call_free_sized(void* block, Request request) {
  if (free_sized == nullptr) return free(block);
  free_sized(block, request.size);
}

void call_free_aligned_sized(void* block, Request request) {
  if (free_aligned_sized == nullptr) return free(block);
  free_aligned_sized(block, request.alignment, request.size);
}

void* call_posix_memalign(Request request) {
  void* block = nullptr;
  return posix_memalign(&block, request.alignment, request.size) == 0 ? block : nullptr;
}

constexpr Release kUnsizedFrees[] = {call_free, call_libc_free, call_cfree};
constexpr Release kFrees[] = {call_free, call_libc_free, call_cfree, call_free_sized};
constexpr Release kAlignedFrees[] = {call_free, call_free_aligned_sized};

constexpr Release kDeletes[] = {
    [](void* block, Request) { operator delete(block); },
    [](void* block, Request) { operator delete(block, nothrow); },
    [](void* block, Request r) { operator delete(block, r.size); },
};
constexpr Release kArrayDeletes[] = {
    [](void* block, Request) { operator delete[](block); },
    [](void* block, Request) { operator delete[](block, nothrow); },
    [](void* block, Request r) { operator delete[](block, r.size); },
};
constexpr Release kAlignedDeletes[] = {
    [](void* block, Request r) { operator delete(block, alignment_of(r)); },
    [](void* block, Request r) { operator delete(block, alignment_of(r), nothrow); },
    [](void* block, Request r) { operator delete(block, r.size, alignment_of(r)); },
};
constexpr Release kAlignedArrayDeletes[] = {
    [](void* block, Request r) { operator delete[](block, alignment_of(r)); },
    [](void* block, Request r) { operator delete[](block, alignment_of(r), nothrow); },
    [](void* block, Request r) { operator delete[](block, r.size, alignment_of(r)); },
};

constexpr unsigned kC = kResizable;

constexpr Source kSources[] = {
    {"malloc", kC, [](Request r) { return malloc(r.size); }, kFrees},
    {"__libc_malloc", kC, [](Request r) { return __libc_malloc(r.size); }, kFrees},
    {"calloc", kC | kZeroed, [](Request r) { return calloc(r.size, 1); }, kFrees},
    {"__libc_calloc", kC | kZeroed, [](Request r) { return __libc_calloc(1, r.size); }, kFrees},
    {"realloc", kC, [](Request r) { return realloc(nullptr, r.size); }, kFrees},
    {"reallocarray", kC, [](Request r) { return reallocarray(nullptr, r.size, 1); }, kFrees},
    {"aligned_alloc", kC | kAligned, [](Request r) { return aligned_alloc(r.alignment, r.size); },
     kAlignedFrees},
    {"posix_memalign", kC | kAligned, call_posix_memalign, kUnsizedFrees},
    {"memalign", kC | kAligned, [](Request r) { return memalign(r.alignment, r.size); },
     kUnsizedFrees},
    {"__libc_memalign", kC | kAligned,
     [](Request r) { return __libc_memalign(r.alignment, r.size); }, kUnsizedFrees},
    {"valloc", kC | kPageAligned, [](Request r) { return valloc(r.size); }, kUnsizedFrees},
    {"__libc_valloc", kC | kPageAligned, [](Request r) { return __libc_valloc(r.size); },
     kUnsizedFrees},
    {"pvalloc", kC | kPageAligned, [](Request r) { return pvalloc(r.size); }, kUnsizedFrees},
    {"__libc_pvalloc", kC | kPageAligned, [](Request r) { return __libc_pvalloc(r.size); },
     kUnsizedFrees},
    {"new", kPlain, [](Request r) { return operator new(r.size); }, kDeletes},
    {"nothrow new", kPlain, [](Request r) { return operator new(r.size, nothrow); }, kDeletes},
    {"new[]", kPlain, [](Request r) { return operator new[](r.size); }, kArrayDeletes},
    {"nothrow new[]", kPlain, [](Request r) { return operator new[](r.size, nothrow); },
     kArrayDeletes},
    {"aligned new", kAligned, [](Request r) { return operator new(r.size, alignment_of(r)); },
     kAlignedDeletes},
    {"aligned nothrow new", kAligned,
     [](Request r) { return operator new(r.size, alignment_of(r), nothrow); }, kAlignedDeletes},
    {"aligned new[]", kAligned, [](Request r) { return operator new[](r.size, alignment_of(r)); },
     kAlignedArrayDeletes},
    {"aligned nothrow new[]", kAligned,
     [](Request r) { return operator new[](r.size, alignment_of(r), nothrow); },
     kAlignedArrayDeletes},
};

constexpr Resize kResizes[] = {
    realloc,
    __libc_realloc,
    [](void* block, size_t size) { return reallocarray(block, 1, size); },
};

}  // namespace

int main(int count, char** arguments) {
  return run({.sources = kSources,
              .resizes = kResizes,
              .releases_after_resize = kFrees,
              .usable_size = malloc_usable_size,
              .trim = [] { malloc_trim(0); }},
             count, arguments);
}
