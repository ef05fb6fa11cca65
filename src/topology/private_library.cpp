// Rare code: see preload/rare_code.ld.
#include "topology/private_library.hpp"

#include <dlfcn.h>
#include <malloc.h>

#include <cstdio>
#include <initializer_list>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "os/file.hpp"
#include "os/memory.hpp"

namespace poolalloc::topology {
namespace {

// Enough for hwloc to describe about 2,000 CPUs. What it takes beyond this stays mapped.
constexpr int kHeapBytes = 4 * kMiB;

template <typename T>
T* symbol(void* handle, const char* name) {
  return reinterpret_cast<T*>(dlsym(handle, name));
}

bool is_traced() {
  char buffer[256];
  os::LineReader status("/proc/thread-self/status", buffer);
  for (std::string_view line; status.next(line);) {
    if (take_prefix(line, "TracerPid:\t")) return line != "0";
  }
  return false;
}

}  // namespace

PrivateLibrary::PrivateLibrary(const char* libc_path, const char* name,
                               const char* const* environment) {
  // Naming dlmopen in the code would make every static link warn.
  auto* open = symbol<decltype(dlmopen)>(RTLD_DEFAULT, "dlmopen");
  if (open == nullptr) return;
  // libc comes first, so that it is prepared before any other constructor runs.
  libc_ = open(LM_ID_NEWLM, libc_path, RTLD_LAZY);
  Lmid_t space = 0;
  if (libc_ == nullptr || dlinfo(libc_, RTLD_DI_LMID, &space) != 0) return;

  auto* private_environment = symbol<const char* const*>(libc_, "environ");
  if (private_environment == nullptr) return;
  *private_environment = environment;
  for (const char* stream_name : {"stdout", "stderr"}) {
    if (auto* stream = symbol<FILE*>(libc_, stream_name)) (*stream)->_fileno = -1;
  }
  if (reserve_heap()) library_ = open(space, name, RTLD_LAZY);
}

// Makes the private malloc take one large mapping now. hwloc crashes when an allocation
// fails, so under a tight limit it is better not to start.
bool PrivateLibrary::reserve_heap() {
  auto* set_option = symbol<decltype(mallopt)>(libc_, "mallopt");
  auto* allocate = symbol<void*(size_t)>(libc_, "malloc");
  auto* release = symbol<void(void*)>(libc_, "free");
  auto* inspect = symbol<struct mallinfo()>(libc_, "mallinfo");
  if (!set_option || !allocate || !release || !inspect) return false;
  set_option(M_TOP_PAD, kHeapBytes);
  set_option(M_MMAP_MAX, 0);
  void* first_block = allocate(1);
  const struct mallinfo heap = inspect();
  if (heap.keepcost < kHeapBytes) {
    release(first_block);
    return false;
  }

  // Only the program's own libc uses brk, so this heap is a mapping. Claim to know it only if the
  // free space behind the first block ends exactly where that mapping should.
  const uintptr_t start = align_down(address_of(first_block), os::page_size());
  const uintptr_t end = align_up(address_of(first_block) + heap.keepcost, os::page_size());
  if (end - start == static_cast<size_t>(heap.arena)) {
    heap_ = start;
    heap_bytes_ = end - start;
  }
  return true;
}

PrivateLibrary::~PrivateLibrary() {
  if (libc_ == nullptr) return;
  const void* inside_libc = dlsym(libc_, "malloc");
  if (library_ != nullptr) dlclose(library_);
  // gdb would announce that it disables the breakpoints in libc.
  if (!is_traced()) dlclose(libc_);
  // A library that refuses to be unloaded keeps libc, and its destructors may need the heap.
  Dl_info found;
  if (heap_ != 0 && dladdr(inside_libc, &found) == 0) os::unmap(heap_, heap_bytes_);
}

void* PrivateLibrary::find_symbol(const char* name) const { return dlsym(library_, name); }

}  // namespace poolalloc::topology
