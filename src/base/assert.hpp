// Assertions of invariants. They are on in builds with tests, and cost nothing in others.
#pragma once

namespace poolalloc {

#ifdef POOLALLOC_ASSERTIONS
inline constexpr bool kAssertions = true;
#else
inline constexpr bool kAssertions = false;
#endif

[[noreturn, gnu::cold]] void report_failed_assertion(const char* condition, const char* file,
                                                     int line);

}  // namespace poolalloc

#define POOLALLOC_ASSERT(condition)         \
  (!::poolalloc::kAssertions || (condition) \
       ? static_cast<void>(0)               \
       : ::poolalloc::report_failed_assertion(#condition, __FILE__, __LINE__))
