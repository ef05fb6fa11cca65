#include "cli/inspect/names/channel.hpp"

#include <sys/socket.h>

#include <cstring>

#include "base/parse.hpp"

namespace poolalloc::cli {
namespace {

// The frame's three strings follow it, each with a NUL.
struct Header {
  uint32_t kind;
  uint32_t index;
  int32_t line;
};

// One byte, with room for a descriptor.
struct Parcel {
  char byte = 0;
  iovec part{&byte, 1};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  msghdr header{};

  Parcel() {
    header.msg_iov = &part;
    header.msg_iovlen = 1;
    header.msg_control = control;
    header.msg_controllen = sizeof control;
  }
};

}  // namespace

void Channel::send(const Report& report) const {
  const Frame& frame = report.frame;
  const Header header{static_cast<uint32_t>(report.kind), report.index, frame.line};
  std::string bytes(reinterpret_cast<const char*>(&header), sizeof header);
  for (const std::string* text : {&frame.function, &frame.symbol, &frame.file}) {
    bytes.append(*text, 0, kLongestName) += '\0';
  }
  ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

Descriptor Channel::ask_for(Report::Kind kind, const std::string& name) const {
  send({kind, 0, {{}, {}, name}});
  Parcel parcel;
  int file = -1;
  if (recvmsg(socket_.get(), &parcel.header, 0) == 1) {
    if (const cmsghdr* rights = CMSG_FIRSTHDR(&parcel.header)) {
      std::memcpy(&file, CMSG_DATA(rights), sizeof file);
    }
  }
  return Descriptor(file);
}

void Channel::send_frames(uint32_t index, const std::vector<Frame>& frames) const {
  for (const Frame& frame : frames) {
    const bool last = &frame == &frames.back();
    send({last ? Report::Kind::kLastFrame : Report::Kind::kInnerFrame, index, frame});
  }
}

void Channel::send_problem(const std::string& text) const {
  send({Report::Kind::kProblem, 0, {text, {}, {}}});
}

std::optional<Report> Channel::receive() const {
  Header header{};
  char bytes[sizeof header + 3 * (kLongestName + 1)];
  const ssize_t count = recv(socket_.get(), bytes, sizeof bytes, MSG_DONTWAIT);
  if (count < static_cast<ssize_t>(sizeof header)) return {};
  std::memcpy(&header, bytes, sizeof header);
  std::string_view rest(bytes + sizeof header, count - sizeof header);
  Report report{static_cast<Report::Kind>(header.kind), header.index, {{}, {}, {}, header.line}};
  for (std::string* text : {&report.frame.function, &report.frame.symbol, &report.frame.file}) {
    *text = take_field(rest, '\0');
  }
  return report;
}

void Channel::answer(const Descriptor& file) const {
  Parcel parcel;
  if (file) {
    const int number = file.get();
    cmsghdr* rights = CMSG_FIRSTHDR(&parcel.header);
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    rights->cmsg_len = CMSG_LEN(sizeof number);
    std::memcpy(CMSG_DATA(rights), &number, sizeof number);
  } else {
    parcel.header.msg_controllen = 0;
  }
  sendmsg(socket_.get(), &parcel.header, MSG_DONTWAIT | MSG_NOSIGNAL);
}

}  // namespace poolalloc::cli
