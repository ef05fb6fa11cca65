#include "os/kernel_release.hpp"

#include <cstdio>
#include <initializer_list>

int main() {
  int failures = 0;
  const auto expect = [&](bool broken, std::initializer_list<const char*> releases) {
    for (const char* release : releases) {
      if (poolalloc::os::arm64_rseq_is_broken(release) == broken) continue;
      std::printf("'%s' should count as %s\n", release, broken ? "broken" : "sound");
      ++failures;
    }
  };
  expect(true, {"6.19.0", "6.19-rc1", "6.19.14+deb14-arm64", "7.0.0-22-generic", "7.0", "", "x.y"});
  expect(false, {"5.19.0", "6.1.0-59-cloud-arm64", "6.1.9", "6.2.0", "6.18.7-200.fc43.aarch64",
                 "7.1.0", "7.10.1", "7.19.0", "10.0.0"});
  return failures;
}
