#include "services/redis_server.hpp"

#include <algorithm>

namespace poolalloc::bench {

Redis::Redis() {
  // Debian's redis-tools has the server under the second name.
  server_.start(find_program({"redis-server", "redis-check-rdb"}),
                {"redis-server", "--port", "0", "--unixsocket", server_.folder() + "/socket",
                 "--save", "", "--maxmemory-policy", "allkeys-random"},
                "eady to accept connections");
  connection_.emplace(server_.connect("socket"));
}

void Redis::order(const std::string& commands, size_t count) {
  connection_->send(commands);
  for (; count > 0; --count) {
    if (const std::string line = connection_->next_line(); line[0] != '+') fail(line.c_str());
  }
}

double Redis::info(const char* section, const std::string& name) {
  connection_->send(Text("INFO %s\r\n", section).c_str());
  std::optional<double> value;
  for (std::string line; (line = connection_->next_line()) != "\r\n";) {
    if (line.starts_with(name + ":")) value = std::stod(line.substr(name.size() + 1));
  }
  if (!value) fail(Text("Redis does not report %s", name.c_str()));
  return *value;
}

void Redis::write(size_t count, bool is_new) {
  for (size_t batch = 0; count > 0; count -= batch) {
    batch = std::min(count, kPipeline);
    commands_.clear();
    for (size_t index = 0; index < batch; ++index) {
      const size_t size = random_.between(32, 1024);
      const size_t key = is_new ? keys_++ : random_.below(keys_);
      commands_ += Text("*3\r\n$3\r\nSET\r\n$12\r\nkey:%08zx\r\n$%zu\r\n", key, size).c_str();
      commands_.append(size, 'v') += "\r\n";
    }
    order(commands_, batch);
  }
}

}  // namespace poolalloc::bench
