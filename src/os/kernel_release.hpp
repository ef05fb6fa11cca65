#pragma once

#include <string_view>
#include <utility>

#include "base/parse.hpp"

namespace poolalloc::os {

// On arm64, Linux 6.19 stopped aborting a restartable sequence that an interrupt preempts, and 7.1
// repaired that. Late updates of 7.0 have the repair too, but distributions call them all 7.0.0.
// `release` is as from uname; one that cannot be read counts as affected.
constexpr bool arm64_rseq_is_broken(std::string_view release) {
  const auto major = parse_number(take_field(release, '.'));
  const auto minor = parse_number(take(release, release.find_first_not_of("0123456789")));
  if (!major || !minor) return true;
  using Version = std::pair<uint64_t, uint64_t>;
  const Version version(*major, *minor);
  return version >= Version(6, 19) && version < Version(7, 1);
}

}  // namespace poolalloc::os
