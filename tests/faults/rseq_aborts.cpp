// Has the kernel abort every restartable sequence of this program at each of its instructions.
//
// The instruction is overwritten with an undefined one. To deliver SIGILL the kernel must abort the
// section, just as if it had preempted the thread there. Usage: rseq_aborts OBJDUMP
#include <link.h>
#include <sched.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <string>

#include "base/bits.hpp"
#include "os/rseq.hpp"
#include "stamped_heap.hpp"

namespace faults {

// The kernel's struct rseq_cs.
struct alignas(32) Section {
  uint64_t version_and_flags;
  uintptr_t start;
  uint64_t length;  // up to the end of the committing store
  uintptr_t abort_handler;
};

extern "C" const Section __start___rseq_cs[];
extern "C" const Section __stop___rseq_cs[];

namespace {

using poolalloc::pointer_to;

constexpr int kSkipped = 77;

#if defined(__x86_64__)
constexpr char kUndefined[] = {0x06};  // push %es
uintptr_t resume_address(const ucontext_t& context) { return context.uc_mcontext.gregs[REG_RIP]; }
#else
constexpr char kUndefined[] = {0, 0, 0, 0};  // udf #0
uintptr_t resume_address(const ucontext_t& context) { return context.uc_mcontext.pc; }
#endif

struct Trap {
  const Section* section;
  uintptr_t address;
  char saved[sizeof kUndefined];
  bool once;
  int hits;
};

Trap trap;

void write_code(uintptr_t address, const char* bytes) {
  auto* code = pointer_to<char>(address);
  std::memcpy(code, bytes, sizeof kUndefined);
  __builtin___clear_cache(code, code + sizeof kUndefined);
}

uintptr_t load_address() { return _r_debug.r_map->l_addr; }

std::vector<uintptr_t> instructions_of(const Section& section, const std::string& objdump) {
  const uintptr_t start = section.start - load_address();
  const std::string command = objdump +
                              " -d --no-show-raw-insn --start-address=" + std::to_string(start) +
                              " --stop-address=" + std::to_string(start + section.length) +
                              " /proc/" + std::to_string(getpid()) + "/exe";
  FILE* listing = popen(command.c_str(), "r");
  REQUIRE(listing != nullptr);
  std::vector<uintptr_t> addresses;
  for (char line[1024]; fgets(line, sizeof line, listing) != nullptr;) {
    char* end = nullptr;
    const uintptr_t offset = strtoul(line, &end, 16);
    if (end[0] == ':' && end[1] == '\t') addresses.push_back(load_address() + offset);
  }
  REQUIRE(pclose(listing) == 0 && !addresses.empty() && addresses[0] == section.start);
  return addresses;
}

constexpr size_t kSizes[] = {64, 2048};

// What the thread that preempted ours might do to the lists that the section has just read: it
// leaves other blocks at their heads, and keeps some.
void* taken_meanwhile[std::size(kSizes)];

void interfere() {
  for (size_t index = 0; index < std::size(kSizes); ++index) {
    void* first = poolalloc_malloc(kSizes[index]);
    void* second = poolalloc_malloc(kSizes[index]);
    poolalloc_free(second);
    taken_meanwhile[index] = std::memset(first, 0xff, kSizes[index]);
  }
}

void on_trap(int /*signal*/, siginfo_t* /*info*/, void* context) {
  REQUIRE(resume_address(*static_cast<ucontext_t*>(context)) == trap.section->abort_handler);
  ++trap.hits;
  if (!trap.once) return;
  write_code(trap.address, trap.saved);
  interfere();
}

// Empties and overflows private lists through every entry point.
void use_every_section() {
  StampedHeap heap;
  for (const size_t size : kSizes) {
    heap.allocate(size, 100);
    heap.free_some(2);
    heap.allocate_zeroed(size, 2);
    heap.allocate_aligned(size, 64);
    heap.resize_last(2 * size);
    heap.resize_last(size);
    heap.free_all();
  }
  heap.allocate(8192, 100);
  heap.free_all();
  heap.allocate(8192, 100);
  heap.free_all();
  REQUIRE(heap.refusals() == 0);
}

// Returns how often the section was aborted.
int abort_at(const Section& section, uintptr_t address, bool once) {
  trap = {.section = &section, .address = address, .saved = {}, .once = once, .hits = 0};
  std::memcpy(trap.saved, pointer_to(address), sizeof trap.saved);
  write_code(address, kUndefined);
  use_every_section();
  write_code(address, trap.saved);

  for (void*& block : taken_meanwhile) {
    if (block != nullptr) REQUIRE(*static_cast<uint64_t*>(block) == UINT64_MAX);
    poolalloc_free(block);
    block = nullptr;
  }
  require_consistent_heap();
  REQUIRE(current_stats().in_use == 0);
  return trap.hits;
}

bool make_writable(const Section& section) {
  const uintptr_t page = poolalloc::align_down(section.start, sysconf(_SC_PAGESIZE));
  return mprotect(pointer_to(page), section.start + section.length - page,
                  PROT_READ | PROT_WRITE | PROT_EXEC) == 0;
}

int skip(const char* reason) {
  printf("skipped: %s\n", reason);
  return kSkipped;
}

int run(const std::string& objdump) {
  if (const char* reason = poolalloc::os::rseq::unusable_reason()) return skip(reason);
  struct sigaction action = {};
  action.sa_sigaction = on_trap;
  action.sa_flags = SA_SIGINFO;
  REQUIRE(sigaction(SIGILL, &action, nullptr) == 0);
  cpu_set_t here;
  CPU_ZERO(&here);
  CPU_SET(sched_getcpu(), &here);
  REQUIRE(sched_setaffinity(0, sizeof here, &here) == 0);
  use_every_section();

  size_t steps = 0;
  size_t missed = 0;
  const Section* const begin = __start___rseq_cs;
  const Section* const end = __stop___rseq_cs;
  for (const Section* section = begin; section != end; ++section) {
    if (!make_writable(*section)) return skip("this system forbids writable code");
    for (const uintptr_t address : instructions_of(*section, objdump)) {
      ++steps;
      // First once, with interference; then at every pass, which no call may wait out.
      if (abort_at(*section, address, true) == 1 && abort_at(*section, address, false) > 0)
        continue;
      fprintf(stderr, "never reached: %#zx\n", address - load_address());
      ++missed;
    }
  }
  printf("%td sections aborted at %zu of %zu instructions\n", end - begin, steps - missed, steps);
  return steps != 0 && missed == 0 ? 0 : 1;
}

}  // namespace
}  // namespace faults

int main(int count, char** arguments) {
  REQUIRE(count == 2);
  return faults::run(arguments[1]);
}
