#include "os/identity.hpp"

#include <linux/capability.h>

#include "base/system_call.hpp"

namespace poolalloc::os {

Identity Identity::of_caller() {
  Identity own;
  const auto read = [](long number, Ids& ids) {
    return system_call(number, &ids.real, &ids.effective, &ids.saved) == 0;
  };
  own.known_ = read(SYS_getresuid, own.user_) && read(SYS_getresgid, own.group_);
  return own;
}

bool Identity::can_become(const Identity& other) const {
  return is_root() ||
         (known_ && other.known_ && user_.keeps(other.user_) && group_.keeps(other.group_));
}

bool Identity::is_final() {
  const Identity own = of_caller();
  if (!own.known_ || !own.user_.all_equal() || !own.group_.all_equal()) return false;
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {};
  return system_call(SYS_capget, &header, +sets) == 0 &&
         (sets[0].permitted & (1U << CAP_SETUID | 1U << CAP_SETGID)) == 0;
}

}  // namespace poolalloc::os
