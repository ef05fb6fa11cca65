// Against a stand-in for Linux 7.0, since an older kernel has no extension to lose.
#include <gtest/gtest.h>
#include <sys/syscall.h>

#include "os/rseq.hpp"

namespace {

constexpr uint32_t kEnabled = 1 << 5;  // RSEQ_CS_FLAG_SLICE_EXT_ENABLED
constexpr long kDefaultOn = 1 << 1;    // RSEQ_FLAG_SLICE_EXT_DEFAULT_ON

poolalloc::os::RseqArea* area = nullptr;

}  // namespace

extern "C" long __wrap_poolalloc_system_call(long number, long address, long /*size*/, long flags,
                                             long /*signature*/, long /*e*/, long /*f*/) {
  if (number != SYS_rseq) return -ENOSYS;
  area = poolalloc::pointer_to<poolalloc::os::RseqArea>(address);
  area->flags = flags == kDefaultOn ? kEnabled : 0;
  return 0;
}

TEST(TimeSliceExtension, IsAsItWasAfterTheThreadLeftRseq) {
  using poolalloc::os::rseq::set_registered;
  ASSERT_TRUE(set_registered(true));
  for (const uint32_t flags : {kEnabled, 0U}) {
    area->flags = flags;
    ASSERT_TRUE(set_registered(false) && set_registered(true));
    EXPECT_EQ(area->flags, flags);
  }
}
