// The one bound on what another process can make us read and keep. Bounds on each count and each
// size would multiply, so all that it can have many of is paid for from here.
#pragma once

#include <cstddef>
#include <stdexcept>
#include <string>

namespace poolalloc::cli {

// Its text continues a sentence that starts with the process.
struct Unreadable : std::runtime_error {
  using runtime_error::runtime_error;
};

// What is needed only for a moment is paid for from a copy.
class Allowance {
 public:
  // The library's fullest table of stacks takes a quarter of it.
  static constexpr size_t kBytes = size_t{256} << 20;
  // What an item costs beyond its contents: a system call, or its entries in our tables.
  static constexpr size_t kPerItem = 512;

  explicit Allowance(size_t bytes = kBytes) : left_(bytes) {}

  size_t left() const { return left_; }

  // Throws Unreadable.
  void spend(size_t bytes) {
    if (bytes > left_) {
      throw Unreadable("shows more than the " + std::to_string(kBytes >> 20) +
                       " MiB that this command takes in");
    }
    left_ -= bytes;
  }
  void spend_on_item(size_t bytes) { spend(kPerItem + bytes); }

 private:
  size_t left_;
};

}  // namespace poolalloc::cli
