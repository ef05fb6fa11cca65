// Redis, and a client that writes to it.
#pragma once

#include <optional>

#include "services/server.hpp"

namespace poolalloc::bench {

class Redis {
 public:
  static constexpr size_t kPipeline = 64;

  Redis();

  [[nodiscard]] const Server& server() const { return server_; }
  [[nodiscard]] size_t keys() const { return keys_; }

  // Sends `count` commands, one a line, none of which may fail.
  void order(const std::string& commands, size_t count = 1);

  // A number from a section of INFO.
  double info(const char* section, const std::string& name);
  double used_mib() { return info("memory", "used_memory") / kMiB; }

  // Both write values of 32 to 1,024 bytes, kPipeline at a time.
  void add_keys(size_t count) { write(count, true); }
  void change_keys(size_t count) { write(count, false); }

 private:
  void write(size_t count, bool is_new);

  Server server_;
  std::optional<Connection> connection_;
  Random random_{1};
  size_t keys_ = 0;
  std::string commands_;
};

}  // namespace poolalloc::bench
