// A program that replaces only some operators. Every other form must reach those, by the route
// that the standard gives. REPLACED is 0 for the plain pair, 1 for the plain array pair, 2 for the
// aligned pair and 3 for the aligned array pair.
#include <exception>
#include <new>

#include "require.h"

#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wunknown-warning-option"
#pragma GCC diagnostic ignored "-Wsized-deallocation"

#ifndef REPLACED
#define REPLACED 0
#endif

namespace {

constexpr size_t kSize = 40;
constexpr std::align_val_t kAlignment{128};

int news = 0;
int deletes = 0;
bool refuse = false;

// Its blocks come from outside the heap, so a form that does not forward cannot free them.
void* own_new(size_t size) {
  alignas(128) static char arena[128];
  REQUIRE(size == kSize);
  if (refuse) throw std::bad_alloc();
  ++news;
  return arena;
}

struct Form {
  bool array;
  bool aligned;
};

bool reaches_replacement(Form form) {
  return form.aligned == (REPLACED >= 2) && (form.array || REPLACED % 2 == 0);
}

void check(Form form, void* (*allocate)(), void (*release)(void*)) {
  const int expected = reaches_replacement(form) ? 1 : 0;
  news = deletes = 0;
  void* block = allocate();
  REQUIRE(block != nullptr && news == expected);
  release(block);
  REQUIRE(deletes == expected);
}

void check_refusal(Form form, void* (*throwing)(), void* (*nothrow)()) {
  if (!reaches_replacement(form)) return;
  refuse = true;
  REQUIRE(nothrow() == nullptr);
  REQUIRE(std::uncaught_exceptions() == 0 && !std::current_exception());
  try {
    throwing();
    REQUIRE(!"bad_alloc was thrown");
  } catch (const std::bad_alloc&) {
    refuse = false;
  }
}

}  // namespace

#if REPLACED == 0
void* operator new(size_t size) { return own_new(size); }
void operator delete(void* /*block*/) noexcept { ++deletes; }
#elif REPLACED == 1
void* operator new[](size_t size) { return own_new(size); }
void operator delete[](void* /*block*/) noexcept { ++deletes; }
#elif REPLACED == 2
void* operator new(size_t size, std::align_val_t /*alignment*/) { return own_new(size); }
void operator delete(void* /*block*/, std::align_val_t /*alignment*/) noexcept { ++deletes; }
#else
void* operator new[](size_t size, std::align_val_t /*alignment*/) { return own_new(size); }
void operator delete[](void* /*block*/, std::align_val_t /*alignment*/) noexcept { ++deletes; }
#endif

// The five forms of one family: two of new and three of delete.
#define CHECK_FAMILY(form, NEW, DELETE, ...)                                                   \
  {                                                                                            \
    const auto throwing = [] { return NEW(kSize __VA_OPT__(, ) __VA_ARGS__); };                \
    const auto nothrow = [] { return NEW(kSize, __VA_ARGS__ __VA_OPT__(, ) std::nothrow); };   \
    check(form, throwing, [](void* b) { DELETE(b __VA_OPT__(, ) __VA_ARGS__); });              \
    check(form, throwing, [](void* b) { DELETE(b, kSize __VA_OPT__(, ) __VA_ARGS__); });       \
    check(form, nothrow, [](void* b) { DELETE(b, __VA_ARGS__ __VA_OPT__(, ) std::nothrow); }); \
    check_refusal(form, throwing, nothrow);                                                    \
  }

int main() {
  CHECK_FAMILY((Form{.array = false, .aligned = false}), operator new, operator delete)
  CHECK_FAMILY((Form{.array = true, .aligned = false}), operator new[], operator delete[])
  CHECK_FAMILY((Form{.array = false, .aligned = true}), operator new, operator delete, kAlignment)
  CHECK_FAMILY((Form{.array = true, .aligned = true}), operator new[], operator delete[],
               kAlignment)
}
