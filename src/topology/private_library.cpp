// Rare code: see preload/rare_code.ld.
#include "topology/private_library.hpp"

#include <sys/mman.h>

#include <cstdio>
#include <initializer_list>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "base/system_call.hpp"
#include "os/file.hpp"
#include "os/libc.hpp"
#include "os/memory.hpp"

namespace poolalloc::topology {
namespace {

// Enough for hwloc to describe about 2,000 CPUs. What it takes beyond this stays mapped.
constexpr int kHeapBytes = 4 * kMiB;

}  // namespace

bool is_traced() {
  char buffer[256];
  os::LineReader status("/proc/thread-self/status", buffer);
  for (std::string_view line; status.next(line);) {
    if (take_prefix(line, "TracerPid:\t")) return line != "0";
  }
  return false;
}

PrivateLibrary::PrivateLibrary(const char* libc_path, const char* name,
                               const char* const* environment) {
  if (!loader_.found()) return;
  // libc comes first, so that it is prepared before any other constructor runs.
  libc_ = loader_.open(Loader::kNewSpace, libc_path, RTLD_LAZY);
  long space = 0;
  if (libc_ == nullptr || loader_.info(libc_, Loader::kAskSpace, &space) != 0) return;

  auto* private_environment = in_libc<const char* const*>("environ");
  if (private_environment == nullptr) return;
  *private_environment = environment;
  for (const char* stream_name : {"stdout", "stderr"}) {
    if (auto* stream = in_libc<FILE*>(stream_name)) os::libc::disconnect(*stream);
  }
  if (reserve_heap()) library_ = loader_.open(space, name, RTLD_LAZY);
}

// Makes the private malloc take one large mapping now. hwloc crashes when an allocation
// fails, so under a tight limit it is better not to start.
bool PrivateLibrary::reserve_heap() {
  auto* set_option = in_libc<int(int, int)>("mallopt");
  auto* allocate = in_libc<void*(size_t)>("malloc");
  auto* release = in_libc<void(void*)>("free");
  auto* inspect = in_libc<os::libc::Mallinfo<int>()>("mallinfo");
  if (!set_option || !allocate || !release || !inspect) return false;
  set_option(os::libc::kTopPad, kHeapBytes);
  set_option(os::libc::kMmapMax, 0);
  void* first_block = allocate(1);
  const os::libc::Mallinfo<int> heap = inspect();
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
  const void* inside_libc = in_libc<const void>("malloc");
  if (library_ != nullptr) loader_.close(library_);
  // gdb would announce that it disables the breakpoints in libc.
  if (!is_traced()) loader_.close(libc_);
  // A library that refuses to be unloaded keeps libc, and its destructors may need the heap.
  Dl_info found;
  if (heap_ != 0 && loader_.locate(inside_libc, &found) == 0) os::unmap(heap_, heap_bytes_);
}

void PrivateLibrary::redirect(const char* name, void* replacement) const {
  const link_map* map = nullptr;
  if (loader_.info(library_, RTLD_DI_LINKMAP, &map) != 0) return;
  void** slot = LoadedObject(*map).import_slot(name);
  const uintptr_t page = align_down(address_of(slot), os::page_size());
  if (slot != nullptr && system_call(SYS_mprotect, page, 1, PROT_READ | PROT_WRITE) == 0) {
    *slot = replacement;
  }
}

void* PrivateLibrary::find_symbol(const char* name) const { return loader_.symbol(library_, name); }

}  // namespace poolalloc::topology
