// Rare code: see preload/rare_code.ld.
#include "thread/identity.hpp"

#include <linux/capability.h>

#include "base/system_call.hpp"

namespace poolalloc::thread {

bool Identity::Ids::read(long call) { return system_call(call, &real, &effective, &saved) == 0; }

Identity Identity::of_caller() {
  Identity own;
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {};
  own.known_ = own.user_.read(SYS_getresuid) && own.group_.read(SYS_getresgid) &&
               system_call(SYS_capget, &header, +sets) == 0;
  own.permitted_ = uint64_t{sets[1].permitted} << 32 | sets[0].permitted;
  return own;
}

bool Identity::is_root() {
  Ids user;
  return user.read(SYS_getresuid) && user.keeps(0);
}

bool Identity::can_become(const Identity& other) const {
  return known_ && other.known_ && (other.permitted_ & ~permitted_) == 0 &&
         (user_.keeps(0) || (user_.keeps(other.user_) && group_.keeps(other.group_)));
}

bool Identity::is_final() const {
  return known_ && user_.all_equal() && group_.all_equal() &&
         (permitted_ & (1U << CAP_SETUID | 1U << CAP_SETGID)) == 0;
}

}  // namespace poolalloc::thread
