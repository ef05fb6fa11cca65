// jemalloc's non-standard functions.
#include <poolalloc/jemalloc.h>

#include <atomic>

#include "api/allocate.hpp"
#include "api/jemalloc/blocks.hpp"
#include "api/jemalloc/control.hpp"
#include "api/jemalloc/forward.hpp"
#include "chosen.hpp"
#include "export.hpp"

// Weak, so that a program that links libpoolalloc.a may still define stand-ins of its own.
#define POOLALLOC_JEMALLOC POOLALLOC_EXPORT [[gnu::weak]]

namespace api = poolalloc::api;
namespace jemalloc = api::jemalloc;
namespace forward = jemalloc::forward;
using jemalloc::Flags;

// The program's, or that of the jemalloc which it still loads.
extern "C" [[gnu::weak, gnu::visibility("default")]] jemalloc::Writer malloc_message;

namespace {

// Relaxed: it publishes nothing, and false, its value until start-up, is always safe to act on.
constinit std::atomic<bool> heap_is_ours{false};

[[gnu::always_inline]] inline bool must_forward() {
  return __builtin_expect(static_cast<long>(heap_is_ours.load(std::memory_order_relaxed)), 1) == 0;
}

[[gnu::constructor(101)]] void look_at_malloc() {
  heap_is_ours.store(poolalloc::preload::malloc_and_free_are_ours(), std::memory_order_relaxed);
}

}  // namespace

extern "C" {

POOLALLOC_JEMALLOC POOLALLOC_FAST_PATH void* mallocx(size_t size, int flags) {
  if (must_forward()) return forward::allocate(size, {flags});
  if (!Flags{flags}.plain()) [[unlikely]]
    return jemalloc::allocate(size, {flags});
  return api::allocate(size);
}

POOLALLOC_JEMALLOC POOLALLOC_FAST_PATH void dallocx(void* block, int /*flags*/) {
  if (must_forward()) return forward::deallocate(block);
  api::deallocate(block);
}

POOLALLOC_JEMALLOC POOLALLOC_FAST_PATH void sdallocx(void* block, size_t size, int /*flags*/) {
  if (must_forward()) return forward::deallocate(block);
  api::deallocate_sized(block, size);
}

POOLALLOC_JEMALLOC void* rallocx(void* block, size_t size, int flags) {
  if (must_forward()) return forward::reallocate(block, size, {flags});
  return jemalloc::reallocate(block, size, {flags});
}

POOLALLOC_JEMALLOC size_t xallocx(void* block, size_t size, size_t extra, int flags) {
  if (must_forward()) return forward::usable_size(block);
  return jemalloc::resize(block, size, extra, {flags});
}

POOLALLOC_JEMALLOC size_t sallocx(const void* block, int /*flags*/) {
  if (must_forward()) return forward::usable_size(block);
  return api::usable_size(block);
}

POOLALLOC_JEMALLOC size_t nallocx(size_t size, int flags) {
  if (must_forward()) return forward::predict_size(size, {flags});
  return jemalloc::predict_size(size, {flags});
}

POOLALLOC_JEMALLOC int mallctl(const char* name, void* old_value, size_t* old_length,
                               void* new_value, size_t new_length) {
  return jemalloc::control(name, {old_value, old_length, new_value, new_length});
}

POOLALLOC_JEMALLOC int mallctlnametomib(const char* name, size_t* mib, size_t* mib_length) {
  return jemalloc::look_up(name, mib, mib_length);
}

POOLALLOC_JEMALLOC int mallctlbymib(const size_t* mib, size_t mib_length, void* old_value,
                                    size_t* old_length, void* new_value, size_t new_length) {
  return jemalloc::control({mib, mib != nullptr ? mib_length : 0},
                           {old_value, old_length, new_value, new_length});
}

POOLALLOC_JEMALLOC void malloc_stats_print(jemalloc::Writer write, void* context,
                                           const char* letters) {
  if (write == nullptr && &malloc_message != nullptr) write = malloc_message;
  jemalloc::print_report(write, context, letters);
}

}  // extern "C"
