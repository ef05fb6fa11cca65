// misuse SCENARIO SIZE: commits one fault on a block of SIZE bytes, having printed the address that
// the allocator should name. The scenarios whose names begin with "correct" commit none.
#include <malloc.h>
#include <poolalloc/poolalloc.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <new>

extern "C" void free_sized(void* block, size_t size);
extern "C" void free_aligned_sized(void* block, size_t alignment, size_t size);

namespace {

constexpr size_t kMiB = size_t{1} << 20;

size_t size;

// Hides a pointer's origin from the compiler, which would warn of each fault or remove it.
char* opaque(void* pointer) {
  asm volatile("" : "+r"(pointer) : : "memory");
  return static_cast<char*>(pointer);
}

char* announce(void* pointer) {
  char line[32];
  if (write(STDOUT_FILENO, line, snprintf(line, sizeof line, "%p\n", pointer)) < 0) _exit(2);
  return opaque(pointer);
}

char* block() { return announce(malloc(size)); }

char* freed_block() {
  char* pointer = block();
  free(opaque(pointer));
  return pointer;
}

void require(bool condition) {
  if (!condition) _exit(3);
}

// Frees more blocks and bytes than the quarantine holds, none of them of the size under test.
void fill_quarantine() {
  if (size < kMiB) {
    for (int i = 0; i < 2000; ++i) free(opaque(malloc(10'000)));
  } else {
    for (int i = 0; i < 3; ++i) free(opaque(malloc(200 * kMiB)));
  }
}

void double_free_among_others(void (*between)()) {
  char* others[] = {opaque(malloc(size)), opaque(malloc(size))};
  char* pointer = block();
  free(others[0]);
  free(opaque(pointer));
  free(others[1]);
  between();
  free(pointer);
}

void overwrite_link() {
  char* blocks[8];
  for (char*& pointer : blocks) pointer = opaque(malloc(size));
  for (char* pointer : blocks) free(opaque(pointer));
  static char target[256];
  const char* forged = target;
  for (char* pointer : blocks) memcpy(opaque(pointer), &forged, sizeof forged);
  for (int i = 0; i < 10'000; ++i) require(opaque(malloc(size)) != target);
}

void racing_frees() {
  static std::atomic<int> waiting{2};
  const auto race = [](void* pointer) -> void* {
    for (--waiting; waiting != 0;) sched_yield();
    free(pointer);
    return nullptr;
  };
  char* pointer = block();
  pthread_t thread;
  require(pthread_create(&thread, nullptr, race, pointer) == 0);
  race(pointer);
  pthread_join(thread, nullptr);
}

void write_after_free(size_t offset, void (*then)()) {
  opaque(freed_block())[offset] = 1;
  then();
  _exit(0);
}

void correct_use_of_every_function() {
  for (size_t bytes = 0; bytes < 3 * kMiB; bytes += 1 + bytes / 8) {
    char* pointer = opaque(malloc(bytes));
    require(malloc_usable_size(pointer) >= bytes);
    memset(pointer, 7, malloc_usable_size(pointer));
    for (const size_t resized : {bytes + 9, bytes * 2 + 1, bytes / 2 + 1}) {
      pointer = opaque(realloc(pointer, resized));
      require(bytes == 0 || pointer[bytes / 2] == 7);
      memset(pointer, 7, resized);
    }
    free_sized(pointer, bytes / 2 + 1);

    pointer = opaque(calloc(bytes, 1));
    for (size_t i = 0; i < bytes; i += 61) require(pointer[i] == 0);
    free_sized(pointer, bytes);

    const size_t alignment = size_t{8} << bytes % 19;
    pointer = opaque(aligned_alloc(alignment, bytes));
    require(reinterpret_cast<size_t>(pointer) % alignment == 0);
    free_aligned_sized(memset(pointer, 7, bytes), alignment, bytes);

    operator delete(opaque(operator new(bytes)), bytes);
    const std::align_val_t aligned{alignment};
    operator delete[](opaque(operator new[](bytes, aligned)), bytes, aligned);
  }
  free(memset(opaque(pvalloc(1)), 7, getpagesize()));
}

void correct_threads_and_forks() {
  static std::atomic<void*> slots[64];
  const auto work = [](void*) -> void* {
    for (size_t i = 0; i < 30'000; ++i) {
      free(slots[i * 7 % 64].exchange(memset(opaque(malloc(i % 700)), 7, i % 700)));
    }
    return nullptr;
  };
  pthread_t threads[4];
  for (pthread_t& thread : threads) require(pthread_create(&thread, nullptr, work, nullptr) == 0);
  for (int i = 0; i < 10; ++i) {
    if (fork() == 0) {
      free(opaque(malloc(1)));
      exit(0);
    }
    int status = 1;
    require(wait(&status) > 0 && status == 0);
    poolalloc_release();
  }
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
}

void correct_huge_blocks() {
  for (int i = 0; i < 100; ++i) free(memset(opaque(calloc(512, kMiB)), 7, 100));
  for (int i = 0; i < 100'000; ++i) free(memset(opaque(malloc(1000)), 7, 1000));
  rusage usage{};
  require(getrusage(RUSAGE_SELF, &usage) == 0 && usage.ru_maxrss < 80L * 1024);

  int moves = 0;
  char* buffer = opaque(malloc(kMiB));
  for (size_t bytes = kMiB; bytes < 16 * kMiB; bytes += 1000) {
    const char* before = opaque(buffer);
    buffer = opaque(realloc(buffer, bytes));
    moves += buffer != before ? 1 : 0;
  }
  require(moves < 20);
}

// Two of these blocks never fit, so each is there only because the quarantine gave up the last.
void correct_under_an_address_limit() {
  const rlimit limit{400 * kMiB, 400 * kMiB};
  require(setrlimit(RLIMIT_AS, &limit) == 0);
  for (int i = 0; i < 3; ++i) {
    char* pointer = opaque(malloc(220 * kMiB));
    require(pointer != nullptr && realloc(opaque(pointer), 500 * kMiB) == nullptr);
    free(pointer);
  }
}

void nothing() {}
void release() { poolalloc_release(); }

const struct {
  const char* name;
  void (*run)();
} kScenarios[] = {
    {"free-stack", [] { free(announce(__builtin_frame_address(0))); }},
    {"free-static", [] { free(announce(&size)); }},
    {"free-mapping",
     [] { free(announce(mmap(nullptr, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0))); }},
    {"free-wild", [] { free(announce(reinterpret_cast<void*>(0xdeadbeefdeadbee0))); }},
    {"realloc-static", [] { opaque(realloc(announce(&size), size)); }},
    {"free-twice", [] { free(freed_block()); }},
    {"sized-free-twice", [] { free_sized(freed_block(), size); }},
    {"free-again-later", [] { double_free_among_others(nothing); }},
    {"free-again-after-quarantine", [] { double_free_among_others(fill_quarantine); }},
    {"free-again-after-release", [] { double_free_among_others(release); }},
    {"racing-frees", racing_frees},
    {"realloc-freed", [] { opaque(realloc(freed_block(), 10)); }},
    {"overwrite-link", overwrite_link},
    {"free-second-byte", [] { free(announce(opaque(malloc(size)) + 1)); }},
    {"free-middle", [] { free(announce(opaque(malloc(size)) + size / 32 * 16)); }},
    {"size-too-small", [] { free_sized(block(), size - 1); }},
    {"size-too-big", [] { operator delete(announce(operator new(size)), size + 1); }},
    {"aligned-size-wrong",
     [] { free_aligned_sized(announce(aligned_alloc(64, size)), 64, size + 1); }},
    {"overflow-by-one", [] { free(opaque(memset(block(), 0, size + 1))); }},
    {"overflow-then-realloc", [] { opaque(realloc(memset(block(), 0, size + 16), size + 32)); }},
    {"overflow-after-shrinking",
     [] { free(opaque(memset(announce(realloc(malloc(size + 8), size)), 0, size + 1))); }},
    {"overflow-far", [] { free(opaque(memset(block(), 'x', size + 40))); }},
    {"write-first-then-exit", [] { write_after_free(0, [] { exit(0); }); }},
    {"write-middle-then-release", [] { write_after_free(size / 2, release); }},
    {"write-last-then-continue", [] { write_after_free(size - 1, fill_quarantine); }},
    {"correct-functions", correct_use_of_every_function},
    {"correct-threads", correct_threads_and_forks},
    {"correct-huge", correct_huge_blocks},
    {"correct-limited", correct_under_an_address_limit},
};

}  // namespace

int main(int argc, char** argv) {
  const rlimit no_core{0, 0};
  setrlimit(RLIMIT_CORE, &no_core);
  for (const auto& scenario : kScenarios) {
    if (argc != 3 || strcmp(argv[1], scenario.name) != 0) continue;
    size = strtoul(argv[2], nullptr, 10);
    scenario.run();
    return 0;
  }
  return 2;
}
