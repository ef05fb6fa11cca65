// The shadow model over the prefixed functions. It leaves malloc alone, so sanitizers can run it.
#include <poolalloc/poolalloc.h>

#include "require.h"
#include "shadow_model.hpp"

namespace {

using namespace shadow;

constexpr Release kFrees[] = {[](void* block, Request) { poolalloc_free(block); }};
constexpr Resize kResizes[] = {poolalloc_realloc};

constexpr Source kSources[] = {
    {"poolalloc_malloc", kResizable, [](Request r) { return poolalloc_malloc(r.size); }, kFrees},
    {"poolalloc_calloc", kResizable | kZeroed,
     [](Request r) { return poolalloc_calloc(r.size, 1); }, kFrees},
    {"poolalloc_aligned_alloc", kResizable | kAligned,
     [](Request r) { return poolalloc_aligned_alloc(r.alignment, r.size); }, kFrees},
};

void release_and_count() {
  poolalloc_release();
  REQUIRE(poolalloc_stats_json(nullptr, 0) > 0);
}

}  // namespace

int main(int count, char** arguments) {
  return run({.sources = kSources,
              .resizes = kResizes,
              .releases_after_resize = kFrees,
              .usable_size = [](void* block) { return poolalloc_usable_size(block); },
              .trim = release_and_count},
             count, arguments);
}
