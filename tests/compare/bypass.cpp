// Is linked to jemalloc. With an argument it fills 40 MiB from "mmap" or from "malloc".
#include <poolalloc/jemalloc.h>
#include <sys/mman.h>

#include <cstring>
#include <new>

int main([[maybe_unused]] int count, [[maybe_unused]] char** words) {
#ifdef BY_MALLOCX
  free(mallocx(100, 0));
#else
  // Wrong, yet common, and harmless as long as operator new and free share a heap.
  void* volatile block = operator new(100);
  free(block);
  if (count > 1) {
    constexpr size_t kBytes = size_t{40} << 20;
    void* own = mmap(nullptr, kBytes, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    block = std::memset(std::strcmp(words[1], "mmap") == 0 ? own : malloc(kBytes), 1, kBytes);
  }
#endif
  return 0;
}
