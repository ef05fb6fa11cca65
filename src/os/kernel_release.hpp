#pragma once

#include <string_view>
#include <utility>

#include "base/parse.hpp"

namespace poolalloc::os {

using KernelVersion = std::pair<uint64_t, uint64_t>;

// Of a `release` as from uname. 0.0 if it cannot be read.
constexpr KernelVersion kernel_version(std::string_view release) {
  const auto major = parse_number(take_field(release, '.'));
  const auto minor = parse_number(take(release, release.find_first_not_of("0123456789")));
  return major && minor ? KernelVersion(*major, *minor) : KernelVersion();
}

// On arm64, Linux 6.19 stopped aborting a restartable sequence that an interrupt preempts, and 7.1
// repaired that. Late updates of 7.0 have the repair too, but distributions call them all 7.0.0.
// A release that cannot be read counts as affected.
constexpr bool arm64_rseq_is_broken(std::string_view release) {
  const KernelVersion version = kernel_version(release);
  return version == KernelVersion() ||
         (version >= KernelVersion(6, 19) && version < KernelVersion(7, 1));
}

}  // namespace poolalloc::os
