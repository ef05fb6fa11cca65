#include "base/confinement.hpp"

#include <gtest/gtest.h>
#include <unistd.h>

#include <atomic>
#include <cstdlib>
#include <thread>

#include "base/system_call.hpp"

namespace poolalloc {
namespace {

// There is no way back, so this runs in a process of its own.
void confine_beside_a_holder() {
  std::atomic<bool> holding{false};
  std::atomic<bool> served{false};
  std::thread holder([&] {
    const Permit permit;
    holding = true;
    while (!confined()) usleep(100);
    usleep(20'000);
    served = system_call(SYS_getpid) == getpid();
  });
  while (!holding) usleep(100);
  confine();
  const bool waited = served;
  holder.join();
  const bool refused = system_call(SYS_getpid) == -EPERM;
  const Permit demanded(Permit::kDemanded);
  _exit(waited && refused && system_call(SYS_getpid) == getpid() ? 0 : 1);
}

TEST(Confinement, WaitsForCallsUnderWayAndRefusesLaterOnes) {
  EXPECT_EXIT(confine_beside_a_holder(), testing::ExitedWithCode(0), "");
}

}  // namespace
}  // namespace poolalloc
