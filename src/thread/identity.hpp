// The ids and capabilities of a thread. The kernel keeps them for each thread, and glibc repeats a
// change of ids only in the threads that it knows.
#pragma once

#include <sys/types.h>

#include <cstdint>

namespace poolalloc::thread {

class Identity {
 public:
  static Identity of_caller();

  // Whether the caller can become root again, whatever becomes of its effective id.
  static bool is_root();

  // Whether this thread can take on the rights of `other`, whatever becomes of its effective ids.
  // If so, leaving `other` as it is keeps no right in the process that it has given up.
  bool can_become(const Identity& other) const;

  // Whether no call could change these ids.
  bool is_final() const;

 private:
  struct Ids {
    bool read(long call);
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
  uint64_t permitted_ = 0;
};

}  // namespace poolalloc::thread
