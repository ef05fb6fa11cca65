// glibc's functions to inspect and tune the heap, answered from the census.
// Rare code: see preload/rare_code.ld.
#include <cerrno>
#include <cstdio>
#include <string_view>

#include "api/startup.hpp"
#include "base/bits.hpp"
#include "base/text.hpp"
#include "export.hpp"
#include "os/libc.hpp"
#include "stats/census.hpp"

// Whoever takes this file from libpoolalloc.a gets the heap that it describes.
asm(".globl poolalloc_own_malloc");

namespace poolalloc {
namespace {

using os::libc::Mallinfo;

// The largest value that glibc accepts for M_MXFAST.
constexpr int kMaxFastBytes = 160;

stats::Census current_census() {
  api::ensure_started();
  stats::Census census{};
  stats::take_census(census);
  return census;
}

// glibc's mapped chunks are our direct blocks, its fast bins our cached blocks, and its free chunks
// our free runs.
Mallinfo<size_t> to_mallinfo(const stats::Census& census) {
  Mallinfo<size_t> info = {};
  info.hblks = census.direct_blocks;
  info.hblkhd = census.direct_bytes;
  info.arena = minus_or_zero(census.resident, census.direct_bytes);
  info.uordblks = minus_or_zero(census.in_use, census.direct_bytes);
  info.fordblks = minus_or_zero(info.arena, info.uordblks);
  info.ordblks = stats::count_free_runs();
  info.keepcost = census.free_page_bytes;
  for (const auto& size_class : census.classes) {
    info.smblks += size_class.cached / size_class.block_size;
    info.fsmblks += size_class.cached;
  }
  return info;
}

int write_to_stream(void* stream, std::string_view piece) {
  const size_t written = std::fwrite(piece.data(), 1, piece.size(), static_cast<FILE*>(stream));
  return written == piece.size() ? 0 : EIO;
}

void write_total(Text& xml, std::string_view type, uint64_t count, uint64_t size) {
  xml << "<total type=\"" << type << "\" count=\"" << count << "\" size=\"" << size << "\"/>\n";
}

void write_amount(Text& xml, std::string_view element, std::string_view type, uint64_t size) {
  xml << "<" << element << " type=\"" << type << "\" size=\"" << size << "\"/>\n";
}

void write_totals(Text& xml, const stats::Census& census) {
  const Mallinfo<size_t> info = to_mallinfo(census);
  write_total(xml, "fast", info.smblks, info.fsmblks);
  write_total(xml, "rest", info.ordblks, minus_or_zero(info.fordblks, info.fsmblks));
  write_total(xml, "mmap", info.hblks, info.hblkhd);
  write_amount(xml, "system", "current", info.arena);
  write_amount(xml, "system", "max", census.peak);
  write_amount(xml, "aspace", "total", census.mapped);
  write_amount(xml, "aspace", "mprotect", census.mapped);
}

// The layout is glibc's, with one heap, because monitoring tools parse it.
void write_xml(Text& xml, const stats::Census& census) {
  xml << "<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n";
  for (const auto& size_class : census.classes) {
    if (size_class.cached == 0) continue;
    xml << "  <size from=\"" << size_class.block_size << "\" to=\"" << size_class.block_size
        << "\" total=\"" << size_class.cached << "\" count=\""
        << size_class.cached / size_class.block_size << "\"/>\n";
  }
  xml << "</sizes>\n";
  write_totals(xml, census);
  xml << "</heap>\n";
  write_totals(xml, census);
  xml << "</malloc>\n";
}

}  // namespace
}  // namespace poolalloc

// clang wants it complete before it is returned to C.
template struct poolalloc::os::libc::Mallinfo<int>;
using NarrowInfo = poolalloc::os::libc::Mallinfo<int>;
using WideInfo = poolalloc::os::libc::Mallinfo<size_t>;

extern "C" {

POOLALLOC_EXPORT WideInfo mallinfo2() noexcept {
  return poolalloc::to_mallinfo(poolalloc::current_census());
}

// The fields wrap around above 2 GiB, as glibc's do.
POOLALLOC_EXPORT NarrowInfo mallinfo() noexcept {
  const WideInfo wide = poolalloc::to_mallinfo(poolalloc::current_census());
  return {.arena = static_cast<int>(wide.arena),
          .ordblks = static_cast<int>(wide.ordblks),
          .smblks = static_cast<int>(wide.smblks),
          .hblks = static_cast<int>(wide.hblks),
          .hblkhd = static_cast<int>(wide.hblkhd),
          .usmblks = 0,
          .fsmblks = static_cast<int>(wide.fsmblks),
          .uordblks = static_cast<int>(wide.uordblks),
          .fordblks = static_cast<int>(wide.fordblks),
          .keepcost = static_cast<int>(wide.keepcost)};
}

POOLALLOC_EXPORT void malloc_stats() noexcept {
  const WideInfo info = poolalloc::to_mallinfo(poolalloc::current_census());
  std::fprintf(stderr,
               "Arena 0:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
               "Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n",
               info.arena, info.uordblks, info.arena + info.hblkhd, info.uordblks + info.hblkhd);
}

// glibc returns the error number, whatever its manual says, and ignores errors of the stream.
POOLALLOC_EXPORT int malloc_info(int options, FILE* stream) noexcept {
  if (options != 0) return EINVAL;
  poolalloc::Text xml(poolalloc::write_to_stream, stream);
  poolalloc::write_xml(xml, poolalloc::current_census());
  return 0;
}

// `pad` is room to keep at the top of a heap that grows by brk; there is none.
POOLALLOC_EXPORT int malloc_trim(size_t /*pad*/) noexcept {
  return poolalloc::api::trim_memory() != 0 ? 1 : 0;
}

// The parameters tune structures that only glibc has. Accept what it accepts, and change nothing.
POOLALLOC_EXPORT int mallopt(int parameter, int value) noexcept {
  return parameter != poolalloc::os::libc::kMaxFast ||
                 (value >= 0 && value <= poolalloc::kMaxFastBytes)
             ? 1
             : 0;
}

POOLALLOC_EXPORT [[gnu::alias("mallinfo")]] NarrowInfo __libc_mallinfo() noexcept;
POOLALLOC_EXPORT [[gnu::alias("mallopt")]] int __libc_mallopt(int, int) noexcept;

}  // extern "C"
