// Text output that never allocates.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace poolalloc {

struct Hex {  // 0x7f12
  uintptr_t value;
};
struct Bytes {  // 512 B, 1.5 MiB
  uint64_t value;
};

// Collects text and hands it to a sink in pieces, the last one on destruction.
class Text {
 public:
  // Returns 0 or an errno value.
  using Sink = int (*)(void* context, std::string_view piece);

  Text(Sink sink, void* context) : sink_(sink), context_(context) {}
  explicit Text(int descriptor);
  ~Text() { flush(); }
  Text(const Text&) = delete;
  Text& operator=(const Text&) = delete;

  Text& operator<<(std::string_view text);
  Text& operator<<(uint64_t number);
  Text& operator<<(Hex number);
  Text& operator<<(Bytes amount);

  // Returns the first error that the sink has reported, or 0.
  int flush();

 private:
  Text& digits(uint64_t number, unsigned base);

  Sink sink_;
  void* context_;
  int error_ = 0;
  size_t used_ = 0;
  char buffer_[512];
};

// Prints "poolalloc: FAULT: ADDRESS" on stderr and aborts.
[[noreturn, gnu::cold]] void report_misuse(const char* fault, const void* address);

// A thread that libc does not know can use neither stderr nor abort(), and has its own way to end.
struct Ending {
  Text::Sink keep_message;
  void (*abort)();
};
inline constinit thread_local const Ending* own_ending = nullptr;

}  // namespace poolalloc
