// The definitions that our hooks hide: libc's, or those of a library that is preloaded after ours.
// libpoolalloc.so finds them (next_found.cpp); a static link has none (next_none.cpp).
#pragma once

#include <cstddef>
#include <string_view>

#include "os/libc.hpp"

namespace poolalloc::preload {

// clang-format off
inline constexpr char kHooked[][24] = {
    "pthread_create", "thrd_create", "setuid", "setgid", "seteuid", "setegid", "setreuid",
    "setregid", "setresuid", "setresgid", "setgroups", "initgroups", "sched_setaffinity",
    "pthread_setaffinity_np", "sched_setscheduler", "pthread_setschedparam", "_exit", "_Exit",
    "prctl", "unshare", "setns", "capset", "syscall", "clone", "_Fork", "tgkill", "fopen",
    "fclose",
    POOLALLOC_GLIBC_ONLY("fopen64", "popen", "__register_atfork")
    POOLALLOC_MUSL_ONLY("fflush", "pthread_atfork")};
// clang-format on

struct Hook {
  // NOLINTNEXTLINE(google-explicit-constructor): a name that is not listed does not compile
  consteval Hook(const char* name) {
    while (std::string_view(kHooked[index]) != name) ++index;
  }
  size_t index = 0;
};

// Takes no lock once the library's constructor has run.
void* find_next(size_t index);

template <auto& kOurs>
auto* next(Hook hook) {
  return reinterpret_cast<decltype(&kOurs)>(find_next(hook.index));
}

}  // namespace poolalloc::preload
