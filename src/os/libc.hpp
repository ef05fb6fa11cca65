// All that differs between glibc, from 2.28 on, and musl. libc_glibc.cpp and libc_musl.cpp each
// define these functions, and each is empty for the other library. What a newer glibc has added is
// found at run time, so one binary serves them all.
#pragma once

#include <climits>  // brings in the macros by which glibc names itself; musl has none
#include <cstddef>
#include <cstdint>

// For symbols that must exist with only one of the two.
#if defined(__GLIBC__)
#define POOLALLOC_GLIBC_ONLY(...) __VA_ARGS__
#define POOLALLOC_MUSL_ONLY(...)
#else
#define POOLALLOC_GLIBC_ONLY(...)
#define POOLALLOC_MUSL_ONLY(...) __VA_ARGS__
#endif

namespace poolalloc::os::libc {

// Valid before libc's own constructor has run. May be null.
const char* const* environment();

// Sees to it that `function` runs on the calling thread before libc unmaps that thread's memory
// under it. False if it cannot. All calls must name the same function, and one of them must come
// from a constructor. It allocates nothing.
bool call_before_thread_is_unmapped(void (*function)(void*));

}  // namespace poolalloc::os::libc
