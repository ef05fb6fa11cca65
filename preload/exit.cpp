// _exit runs no destructor, and it is how some programs always end, dash among them.
#include <unistd.h>

#include <cstdlib>

#include "api/startup.hpp"
#include "export.hpp"
#include "next.hpp"

using poolalloc::preload::next;

extern "C" {

POOLALLOC_EXPORT void _exit(int status) {
  poolalloc::api::before_immediate_exit();
  next<_exit>("_exit")(status);
  __builtin_unreachable();
}

POOLALLOC_EXPORT void _Exit(int status) {
  poolalloc::api::before_immediate_exit();
  next<_Exit>("_Exit")(status);
  __builtin_unreachable();
}

}  // extern "C"
