#pragma once

#include <unistd.h>

#include <string>
#include <string_view>
#include <utility>

namespace poolalloc::cli {

// Owns a file descriptor, or a negative number for none.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(other.release()) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor() {
    if (number_ >= 0) close(number_);
  }

  explicit operator bool() const { return number_ >= 0; }
  int get() const { return number_; }
  int release() { return std::exchange(number_, -1); }

  // Leads this process to the very file, whatever has become of its name.
  std::string path() const { return "/proc/self/fd/" + std::to_string(number_); }

  // False, with errno set, if it fails.
  bool write_all(std::string_view bytes) const {
    while (!bytes.empty()) {
      const ssize_t count = write(number_, bytes.data(), bytes.size());
      if (count < 0) return false;
      bytes.remove_prefix(count);
    }
    return true;
  }

 private:
  int number_ = -1;
};

}  // namespace poolalloc::cli
