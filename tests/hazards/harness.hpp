// Each hazard is a small program that runs as a process of its own: `hazards NAME`. It passes by
// returning without any output. GoogleTest is not used, as it would allocate before the case does.
#pragma once

#include <sys/types.h>

#include <initializer_list>

namespace poolalloc::hazards {

struct Case {
  Case(const char* name, void (*run)());
  const char* name;
  void (*run)();
  const Case* next;
};

// Something that works on glibc's malloc, and so must work on poolalloc. CMake finds these by name.
#define HAZARD(name)                                         \
  void name();                                               \
  const ::poolalloc::hazards::Case name##_case(#name, name); \
  void name()

// Something that only poolalloc promises, so there is no control run on glibc.
#define PROMISE(name) HAZARD(name)

// Runs from .preinit_array in the case of that name: before any library's constructor, and before
// the process has allocated.
#define BEFORE_LIBRARIES(name)                                                    \
  void name##_early();                                                            \
  [[gnu::section(".preinit_array"), gnu::used]] void (*name##_hook)(              \
      int, char**) = [](int count, char** arguments) {                            \
    if (count == 2 && __builtin_strcmp(arguments[1], #name) == 0) name##_early(); \
  };                                                                              \
  void name##_early()

#define CHECK(...) \
  ((__VA_ARGS__) ? void() : ::poolalloc::hazards::fail(__FILE__, __LINE__, #__VA_ARGS__))
#define CHECK_AT_MOST(value, bound) \
  ::poolalloc::hazards::check_at_most(__FILE__, __LINE__, #value, value, bound)

[[noreturn]] void fail(const char* file, int line, const char* condition);
void check_at_most(const char* file, int line, const char* text, long value, long bound);
[[noreturn]] void skip(const char* reason);

bool on_poolalloc();
// Whether the run is behind the filter of a hardened systemd service. The second skips the case if
// so: it makes a call of its own that the filter kills.
bool has_service_filter();
void require_no_service_filter();
// Whether the kernel has the calling thread registered.
bool has_rseq();
// Whether poolalloc should be using rseq, as far as the system and the variant go.
bool expects_rseq();
void expect_no_rseq();

// __libc_single_threaded. Skips the case if there is no such flag.
bool glibc_counts_one_thread();
// Skips the case on musl. The reason is what the case needs.
void require_glibc(const char* reason);

// Replaces the process by a new run of the same case with these NAME=value settings, under the
// `wrapper` command if there is one. In that new run it returns at once.
void relaunch(std::initializer_list<const char*> settings = {},
              std::initializer_list<const char*> wrapper = {});
bool relaunched();

// A fork whose child dies with its parent, so that a hung case leaves nothing behind.
pid_t fork_child();
// Requires that the child exits with status 0, and passes on a skip.
void await_child(pid_t child);
// Runs a program with no argument but its name, and returns its exit status.
int status_of(const char* program);
[[noreturn]] void end_child();

template <typename Body>
void in_child(const Body& body) {
  const pid_t child = fork_child();
  if (child == 0) {
    body();
    end_child();
  }
  await_child(child);
}

}  // namespace poolalloc::hazards
