#include "profile/stack.hpp"

#include <linux/futex.h>

#include <cerrno>
#include <cstring>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "os/code_object.hpp"
#include "profile/rule_cache.hpp"

namespace poolalloc::profile {
namespace {

using Base = Rule::Base;
using Object = os::CodeObject;

bool is_our_library(const Object& object) {
  const char* slash = std::strrchr(object.path, '/');
  return std::strstr(slash != nullptr ? slash : object.path, "libpoolalloc") != nullptr;
}

struct Registers {
  uintptr_t pc;
  uintptr_t stack;
  uintptr_t frame;
};

[[gnu::always_inline]] inline Registers current_registers() {
  Registers now;
#if defined(__x86_64__)
  // The frame pointer's register goes first, as the compiler may pick it for another output.
  asm volatile("mov %%rbp, %0; mov %%rsp, %1; lea 0(%%rip), %2"
               : "=r"(now.frame), "=r"(now.stack), "=r"(now.pc));
#else
  // Clobbering the link register makes this function save it first, where the tables can find it.
  asm volatile("mov %0, x29; mov %1, sp; adr %2, ."
               : "=r"(now.frame), "=r"(now.stack), "=r"(now.pc)
               :
               : "x30");
#endif
  return now;
}

uintptr_t without_signature(uintptr_t address) {
#if defined(__aarch64__)
  register uintptr_t link asm("x30") = address;
  asm("hint #7" : "+r"(link));  // xpaclri, or nothing without pointer authentication
  return link;
#else
  return address;
#endif
}

class Walker {
 public:
  explicit Walker(Registers start) : now_(start), readable_(align_down(start.stack, kProbeBytes)) {}

  uintptr_t pc() const { return now_.pc; }

  // An address in the current instruction. A return address may lie past the end of the function
  // that made the call.
  uintptr_t instruction() const { return after_call_ ? now_.pc - 1 : now_.pc; }

  // Moves to the caller. Returns false if there is none to be found.
  bool step(const Object& object) {
    FrameRules rules;
    if (object.table == 0 || !recall_frame_rules(object.table, instruction(), rules)) return false;
    const uintptr_t cfa = evaluate(rules.cfa, 0);
    // Only a signal handler can have run on another stack than its caller.
    if (cfa <= (rules.is_signal_frame ? 0 : now_.stack)) return false;
    const bool same_frame = rules.frame_pointer.base == Base::kUnchanged;
    now_ = {without_signature(evaluate(rules.return_address, cfa)), cfa,
            same_frame ? now_.frame : evaluate(rules.frame_pointer, cfa)};
    after_call_ = !rules.is_signal_frame;
    return now_.pc != 0;
  }

 private:
  static constexpr size_t kProbeBytes = 4 * kKiB;  // the smallest page size

  // 0 if the value cannot be had.
  uintptr_t evaluate(const Rule& rule, uintptr_t cfa) {
    uintptr_t base = 0;
    if (rule.base == Base::kCfa) base = cfa;
    if (rule.base == Base::kStack) base = now_.stack;
    if (rule.base == Base::kFrame) base = now_.frame;
    if (base == 0) return 0;
    return rule.load ? load(base + rule.offset) : base + rule.offset;
  }

  // Assembly code and coroutine libraries can have wrong tables, and a profile is not worth a
  // crash. So the kernel reads each page first: a requeue of no waiters does nothing else.
  __attribute__((no_sanitize("address", "thread"))) uintptr_t load(uintptr_t address) {
    if (address % sizeof(uintptr_t) != 0) return 0;
    if (align_down(address, kProbeBytes) != readable_) {
      const long result = system_call(SYS_futex, address, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0, address);
      if (result == -EFAULT) return 0;
      readable_ = align_down(address, kProbeBytes);
    }
    return *pointer_to<const uintptr_t>(address);
  }

  Registers now_;
  uintptr_t readable_;  // the page that was read last
  bool after_call_ = false;
};

}  // namespace

[[gnu::noinline]] size_t capture_stack(std::span<uintptr_t> frames) {
  Walker walker(current_registers());
  Object object = os::find_code_object(walker.instruction());
  const uintptr_t own_table = is_our_library(object) ? object.table : 0;
  size_t count = 0;
  while (count < frames.size() && walker.step(object)) {
    object = os::find_code_object(walker.instruction());
    if (count != 0 || own_table == 0 || object.table != own_table) frames[count++] = walker.pc();
  }
  return count;
}

}  // namespace poolalloc::profile
