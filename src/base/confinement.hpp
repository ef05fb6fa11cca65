// A program that installs a seccomp filter wrote it for its own system calls, and the filter may
// kill on any other. So from the moment that it prepares to, we keep to the essential ones.
#pragma once

namespace poolalloc {

// True once the program has confined itself. A filter that was there at load does not count.
bool confined();

// Refuses new Permits for good, and waits for those that other threads hold.
void confine();

// Leave for this thread to make any system call. One that is granted stays good, so it can span
// calls that belong together, such as an open and its close. Permits nest.
class [[nodiscard]] Permit {
 public:
  // Granted unless the program is confined.
  Permit();
  // Always granted: for what the program itself asks for, and for the last words before an abort.
  enum Demanded { kDemanded };
  explicit Permit(Demanded);
  ~Permit();
  Permit(const Permit&) = delete;
  Permit& operator=(const Permit&) = delete;

  explicit operator bool() const { return granted_; }

 private:
  bool granted_ = true;
  bool counted_ = false;
};

void reset_permits_after_fork();

}  // namespace poolalloc
