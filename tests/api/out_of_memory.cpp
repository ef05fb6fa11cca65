// What each form of operator new does when memory runs out. It is built into programs, and into
// plugins that a C program opens.
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include <cstring>
#include <exception>
#include <new>

#include "require.h"

namespace {

constexpr size_t kImpossible = size_t{1} << 60;
constexpr size_t kReserveBytes = 64 << 20;
constexpr std::align_val_t kAlignment{256};

struct Form {
  bool nothrow;
  void* (*allocate)(size_t);
};

constexpr Form kForms[] = {
    {false, [](size_t size) { return operator new(size); }},
    {false, [](size_t size) { return operator new[](size); }},
    {false, [](size_t size) { return operator new(size, kAlignment); }},
    {false, [](size_t size) { return operator new[](size, kAlignment); }},
    {true, [](size_t size) { return operator new(size, std::nothrow); }},
    {true, [](size_t size) { return operator new[](size, std::nothrow); }},
    {true, [](size_t size) { return operator new(size, kAlignment, std::nothrow); }},
    {true, [](size_t size) { return operator new[](size, kAlignment, std::nothrow); }},
};

int handler_calls = 0;
int live_exceptions = 0;
void* reserve = nullptr;

struct OwnBadAlloc : std::bad_alloc {
  OwnBadAlloc() { ++live_exceptions; }
  OwnBadAlloc(const OwnBadAlloc&) = delete;
  ~OwnBadAlloc() override { --live_exceptions; }
  [[nodiscard]] const char* what() const noexcept override { return "own"; }
};

void require_failure(const Form& form, size_t size, const char* what) {
  try {
    REQUIRE(form.allocate(size) == nullptr && form.nothrow);
  } catch (const std::bad_alloc& error) {
    REQUIRE(!form.nothrow && std::strcmp(error.what(), what) == 0);
  }
  REQUIRE(std::uncaught_exceptions() == 0 && live_exceptions == 0);
}

void fails_at_once_without_a_handler(const Form& form, size_t size) {
  std::set_new_handler(nullptr);
  require_failure(form, size, "std::bad_alloc");
}

void retries_until_the_handler_gives_up(const Form& form, size_t size) {
  handler_calls = 0;
  std::set_new_handler([] {
    if (++handler_calls == 3) std::set_new_handler(nullptr);
  });
  require_failure(form, size, "std::bad_alloc");
  REQUIRE(handler_calls == 3);
}

void lets_the_handler_throw(const Form& form, size_t size) {
  std::set_new_handler([] { throw OwnBadAlloc(); });
  require_failure(form, size, "own");
}

void check_failures(size_t size) {
  for (const Form& form : kForms) {
    fails_at_once_without_a_handler(form, size);
    retries_until_the_handler_gives_up(form, size);
    lets_the_handler_throw(form, size);
  }
}

size_t address_space_in_use() {
  FILE* statm = fopen("/proc/self/statm", "r");
  char line[128];
  REQUIRE(statm != nullptr && fgets(line, sizeof line, statm) != nullptr);
  fclose(statm);
  return strtoul(line, nullptr, 10) * sysconf(_SC_PAGESIZE);
}

// Uses up the heap down to its smallest blocks, and never gives them back.
void exhaust() {
  for (size_t size = 1 << 20; size >= 8; size = size > 2048 ? size / 2 : size - 8) {
    while (malloc(size) != nullptr) {
    }
  }
}

}  // namespace

extern "C" void check_impossible_sizes() { check_failures(kImpossible); }

// Here even the loader and the C++ runtime get no memory.
extern "C" void check_exhausted_heap() {
  // The runtime's thread-local data is allocated at its first use, fatally so on any allocator.
  REQUIRE(std::uncaught_exceptions() == 0);
  reserve = mmap(nullptr, kReserveBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const rlim_t bytes = address_space_in_use() + (16 << 20);
  const rlimit limit = {.rlim_cur = bytes, .rlim_max = bytes};
  REQUIRE(reserve != MAP_FAILED && setrlimit(RLIMIT_AS, &limit) == 0);
  exhaust();
  check_failures(1 << 20);

  std::set_new_handler(
      [] { REQUIRE(munmap(reserve, kReserveBytes) == 0 && ++handler_calls == 1); });
  handler_calls = 0;
  operator delete(operator new(1 << 20));
  REQUIRE(handler_calls == 1);
}
