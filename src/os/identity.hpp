// The user and group ids of a thread. The kernel keeps them for each thread, and glibc repeats a
// change only in the threads that it knows.
#pragma once

#include <sys/types.h>

namespace poolalloc::os {

class Identity {
 public:
  static Identity of_caller();

  // Whether a thread with these ids can take on those of `other`, whatever becomes of its effective
  // ids. If so, leaving `other` as it is keeps no right in the process that it has given up.
  bool can_become(const Identity& other) const;

  bool is_root() const { return known_ && user_.keeps(0); }

  // Whether no call could change the caller's ids.
  static bool is_final();

 private:
  struct Ids {
    bool keeps(id_t id) const { return id == real || id == saved; }
    bool keeps(Ids ids) const {
      return keeps(ids.real) && keeps(ids.effective) && keeps(ids.saved);
    }
    bool all_equal() const { return real == effective && real == saved; }

    id_t real = 0;
    id_t effective = 0;
    id_t saved = 0;
  };

  bool known_ = false;
  Ids user_;
  Ids group_;
};

}  // namespace poolalloc::os
