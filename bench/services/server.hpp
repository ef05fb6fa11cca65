// A server that runs on this program's allocator, and the way to talk to it. It listens only on a
// socket in a new folder.
#pragma once

#include <cstdio>
#include <string>
#include <vector>

#include "harness/harness.hpp"

namespace poolalloc::bench {

using Words = std::vector<std::string>;

class Connection {
 public:
  explicit Connection(int socket);
  Connection(const Connection&) = delete;
  ~Connection() { std::fclose(replies_); }

  void send(const std::string& text) const;
  std::string next_line();
  // Fewer than `count` only if the server has closed the connection.
  std::string next_bytes(size_t count);

 private:
  FILE* replies_;
};

// If anything fails, the folder stays, with the programs' output in its file "log".
class Server {
 public:
  enum Account { kOurs, kNotRoot };
  explicit Server(Account account = kOurs);
  Server(const Server&) = delete;
  ~Server();

  [[nodiscard]] const std::string& folder() const { return folder_; }
  [[nodiscard]] pid_t process() const { return process_; }
  [[nodiscard]] double held_mib() const { return family_held_mib(process_); }

  // Returns once the log has `ready` in it, and the process is seen to have loaded the allocator.
  void start(const std::string& program, const Words& words, const char* ready);

  // Of a socket in the folder.
  [[nodiscard]] int connect(const std::string& name) const;

  // Tools and clients keep their own allocator.
  [[nodiscard]] pid_t start_tool(const Words& words) const;
  void await_tool(pid_t tool) const;

  [[nodiscard]] std::string log() const;

 private:
  [[nodiscard]] pid_t spawn(const std::string& program, const Words& words, bool preloaded) const;
  [[noreturn]] void give_up(const char* what) const;

  std::string folder_ = "/tmp/poolalloc-bench-XXXXXX";
  bool as_nobody_;
  std::string allocator_;  // the file that serves our malloc, or a copy that the server can read
  pid_t process_ = 0;
};

// The path of the first of these on PATH, or in `folder`.
std::string find_program(const Words& names, const std::string& folder = "");

}  // namespace poolalloc::bench
