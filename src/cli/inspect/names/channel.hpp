// What the child that parses a file says to its parent. The parent believes none of it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "cli/inspect/names/frame.hpp"
#include "cli/support/descriptor.hpp"

namespace poolalloc::cli {

// Longer names are cut.
inline constexpr size_t kLongestName = 1024;
inline constexpr size_t kMostInlined = 64;

struct Report {
  enum class Kind : uint8_t {
    kOpenPath,     // frame.file, beneath the target's root; the answer may bring a descriptor
    kOpenBuildId,  // likewise, with a build id in frame.file
    kInnerFrame,   // of the address at `index`, innermost first
    kLastFrame,    // with those before it, it replaces what was said of that address
    kProblem,      // frame.function
  };

  Kind kind;
  uint32_t index;
  Frame frame;
};

// One end of a SOCK_SEQPACKET pair.
class Channel {
 public:
  explicit Channel(Descriptor socket) : socket_(std::move(socket)) {}

  int descriptor() const { return socket_.get(); }

  // The child's side.
  Descriptor ask_for(Report::Kind kind, const std::string& name) const;
  void send_frames(uint32_t index, const std::vector<Frame>& frames) const;
  void send_problem(const std::string& text) const;

  // The parent's side, which never blocks. Nothing once the child has gone.
  std::optional<Report> receive() const;
  void answer(const Descriptor& file) const;

 private:
  void send(const Report& report) const;

  Descriptor socket_;
};

}  // namespace poolalloc::cli
