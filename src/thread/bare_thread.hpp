// A thread that glibc does not know of. Creating one takes no lock and allocates nothing, and glibc
// goes on treating a program with one thread as such: stdio does not lock, and changes of id send
// no signal.
//
// It has this library's thread-local data, freshly initialised, and no other. So it may call
// nothing of libc's but the string functions.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "os/process.hpp"

namespace poolalloc::thread {

class BareThread {
 public:
  // False under a sanitizer, whose string functions need a thread that it has seen start.
  static bool possible();

  // Returns the thread's id, or 0. The thread blocks every signal.
  long start(void (*body)());
  // False if the thread has not ended in time.
  bool join(os::Nanoseconds patience);
  // For the child of a fork, in which the thread has vanished.
  void forget();

 private:
  uintptr_t mapping_ = 0;  // the stack, then the thread-local data
  size_t mapping_bytes_ = 0;
  std::atomic<uint32_t> alive_{0};  // the kernel clears it
};

}  // namespace poolalloc::thread
