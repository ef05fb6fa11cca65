// Has the kernel abort the restartable sequences at each of their instructions.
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
#include <map>
#include <string>
#include <utility>

#include "api/allocate.hpp"
#include "api/startup.hpp"
#include "base/bits.hpp"
#include "base/options.hpp"
#include "cache/blocks.hpp"
#include "os/rseq.hpp"
#include "poolalloc/pool.hpp"
#include "reclaim/object_pools.hpp"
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

struct Listing {
  std::vector<uintptr_t> addresses;
  std::string mnemonics;  // the same for each inlined copy of a section
};

Listing disassemble(const Section& section, const std::string& objdump) {
  const uintptr_t start = section.start - load_address();
  const std::string command = objdump +
                              " -d --no-show-raw-insn --start-address=" + std::to_string(start) +
                              " --stop-address=" + std::to_string(start + section.length) +
                              " /proc/" + std::to_string(getpid()) + "/exe";
  FILE* output = popen(command.c_str(), "r");
  REQUIRE(output != nullptr);
  Listing listing;
  for (char line[1024]; fgets(line, sizeof line, output) != nullptr;) {
    char* end = nullptr;
    const uintptr_t offset = strtoul(line, &end, 16);
    if (end[0] != ':' || end[1] != '\t') continue;
    listing.addresses.push_back(load_address() + offset);
    // The assembler pads each copy differently, with prefixes and no-ops, to align its branches.
    const char* text = end + 2;
    while (std::strncmp(text, "cs ", 3) == 0) text += 3;
    if (std::strstr(text, "nop") != nullptr || std::strstr(text, "%ax,%ax") != nullptr) continue;
    listing.mnemonics.append(text, std::strcspn(text, " \t\n")).push_back(' ');
  }
  REQUIRE(pclose(output) == 0 && listing.addresses.at(0) == section.start);
  return listing;
}

constexpr size_t kSizes[] = {64, 2048};

// The pool's objects are counters of how often each is in it.
poolalloc_pool* pool = nullptr;
int times_pooled[41];

void put(int& times) {
  ++times;
  poolalloc_pool_put(pool, &times);
}

void take_out(void* times) {
  if (times != nullptr) REQUIRE(--*static_cast<int*>(times) == 0);
}

void use_object_pool() {
  pool = poolalloc_pool_create(take_out);
  for (size_t index = 1; index < std::size(times_pooled); ++index) put(times_pooled[index]);
  poolalloc::reclaim::age_object_pools();  // pops take another branch for objects that were victims
  for (int gets = 0; gets < 30; ++gets) take_out(poolalloc_pool_get(pool));
  poolalloc_pool_destroy(std::exchange(pool, nullptr));
  for (const int times : times_pooled) REQUIRE(times == 0);
}

// What the thread that preempted ours might do to the lists that the section has just read: it
// leaves other blocks at their heads, and keeps some.
void* taken_meanwhile[std::size(kSizes)];

void interfere() {
  if (pool != nullptr) {
    take_out(poolalloc_pool_get(pool));
    put(times_pooled[0]);
  }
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
    // The slow paths try the private lists again, but succeed there only after an abort.
    poolalloc::api::deallocate_slow(poolalloc::api::allocate_slow(size));
    poolalloc::api::deallocate_sized_slow(poolalloc::api::allocate_slow(size), size);
    poolalloc::cache::deallocate(poolalloc::cache::allocate(size, 16));
  }
  heap.allocate(8192, 100);
  heap.free_all();
  heap.allocate(8192, 100);
  heap.free_all();
  REQUIRE(heap.refusals() == 0);
  use_object_pool();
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
  poolalloc::api::ensure_started();
  poolalloc::options.thread = false;  // which a pool would start
  struct sigaction action = {};
  action.sa_sigaction = on_trap;
  action.sa_flags = SA_SIGINFO;
  REQUIRE(sigaction(SIGILL, &action, nullptr) == 0);
  cpu_set_t here;
  CPU_ZERO(&here);
  CPU_SET(sched_getcpu(), &here);
  REQUIRE(sched_setaffinity(0, sizeof here, &here) == 0);
  use_every_section();

  // Some inlined copies lie on paths that only options reach. Each section must have another.
  std::map<std::string, size_t> copies_done;
  size_t copies = 0;
  for (const Section* section = __start___rseq_cs; section < __stop___rseq_cs; ++section) {
    if (!make_writable(*section)) return skip("this system forbids writable code");
    const Listing listing = disassemble(*section, objdump);
    bool done = true;
    for (const uintptr_t address : listing.addresses) {
      // First once, with interference; then at every pass, which no call may wait out.
      done &= abort_at(*section, address, true) == 1 && abort_at(*section, address, false) > 0;
    }
    copies_done[listing.mnemonics] += done ? 1 : 0;
    ++copies;
  }
  printf("%zu copies of %zu sections; aborted at every instruction:\n", copies, copies_done.size());
  for (const auto& [mnemonics, count] : copies_done)
    printf("%zu of %s\n", count, mnemonics.c_str());
  for (const auto& [mnemonics, count] : copies_done) REQUIRE(count != 0);
  return copies != 0 ? 0 : 1;
}

}  // namespace
}  // namespace faults

int main(int count, char** arguments) {
  REQUIRE(count == 2);
  return faults::run(arguments[1]);
}
