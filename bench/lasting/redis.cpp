#include "lasting/redis.hpp"

#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <string>

#include "lasting/pace.hpp"

namespace poolalloc::bench {
namespace {

// It listens only on a socket in a new folder, and inherits the allocator under test.
class Server {
 public:
  Server() {
    std::string folder = "/tmp/poolalloc-redis-XXXXXX";
    if (mkdtemp(folder.data()) == nullptr) fail("cannot make a folder for Redis");
    const std::string path = folder + "/socket";
    start(folder, path);
    const bool connected = connect_to(path);
    unlink(path.c_str());
    rmdir(folder.c_str());
    if (!connected) fail("redis-server did not start");
  }
  Server(const Server&) = delete;
  ~Server() {
    kill(process_, SIGTERM);
    waitpid(process_, nullptr, 0);
    std::fclose(replies_);
  }

  [[nodiscard]] pid_t process() const { return process_; }

  // Sends `count` commands, one a line, each of which must be answered with OK.
  void order(const std::string& commands, size_t count = 1) {
    send_all(commands);
    for (; count > 0; --count) {
      if (const std::string line = next_line(); line != "+OK\r\n") fail(line.c_str());
    }
  }

  double used_mib() {
    send_all("INFO memory\r\n");
    double bytes = 0;
    for (std::string line; (line = next_line()) != "\r\n";) {
      if (line.starts_with("used_memory:")) bytes = std::stod(line.substr(line.find(':') + 1));
    }
    return bytes / kMiB;
  }

 private:
  void start(const std::string& folder, const std::string& path) {
    process_ = fork();
    if (process_ < 0) fail("cannot fork");
    if (process_ > 0) return;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    // Debian's redis-tools has the server under the second name.
    for (const char* program : {"redis-server", "redis-check-rdb"}) {
      execlp(program, "redis-server", "--port", "0", "--unixsocket", path.c_str(), "--dir",
             folder.c_str(), "--save", "", "--logfile", "/dev/null", "--maxmemory-policy",
             "allkeys-random", nullptr);
    }
    fail("cannot run redis-server");
  }

  bool connect_to(const std::string& path) {
    sockaddr_un address{AF_UNIX, {}};
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    const int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    for (; connect(descriptor, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0;
         sleep_for(0.01)) {
      if (descriptor < 0 || waitpid(process_, nullptr, WNOHANG) != 0) return false;
    }
    replies_ = fdopen(descriptor, "r");
    return replies_ != nullptr;
  }

  void send_all(const std::string& text) {
    if (send(fileno(replies_), text.data(), text.size(), MSG_NOSIGNAL) != std::ssize(text)) {
      fail("cannot write to Redis");
    }
  }

  std::string next_line() {
    std::array<char, 256> line{};
    if (std::fgets(line.data(), line.size(), replies_) == nullptr) fail("Redis has ended");
    return line.data();
  }

  pid_t process_ = 0;
  FILE* replies_ = nullptr;
};

class Writer {
 public:
  explicit Writer(Server& server) : server_(server) {}

  // New keys, with values of 32 to 1,024 bytes.
  void write(size_t count) {
    constexpr size_t kPipeline = 64;
    for (size_t batch = 0; count > 0; count -= batch) {
      batch = std::min(count, kPipeline);
      commands_.clear();
      for (size_t index = 0; index < batch; ++index) {
        const size_t size = random_.between(32, 1024);
        commands_ += Text("*3\r\n$3\r\nSET\r\n$12\r\nkey:%08zx\r\n$%zu\r\n", keys_++, size).c_str();
        commands_.append(size, 'v') += "\r\n";
      }
      server_.order(commands_, batch);
    }
  }

  [[nodiscard]] size_t keys() const { return keys_; }

 private:
  Server& server_;
  Random random_{1};
  size_t keys_ = 0;
  std::string commands_;
};

}  // namespace

void shrinking_redis() {
  constexpr size_t kShare = 6;
  constexpr size_t kTurnovers = 12;
  constexpr size_t kSeconds = 12;
  const size_t budget = std::max(scaled(300 * kMiB), 18 * kMiB);
  Server server;
  Pace pace(server.process());
  pace.deduct_nothing();  // nor does used_memory
  const auto set_budget = [&](size_t bytes) {
    server.order(Text("CONFIG SET maxmemory %zu\r\n", bytes).c_str());
  };
  Writer writer(server);
  while (server.used_mib() < mib(budget)) writer.write(1000);
  const size_t keys_each_step = writer.keys() / kShare * kTurnovers / Pace::steps_in(kSeconds);
  set_budget(budget);
  pace.run(1, [&](size_t /*index*/) { writer.write(keys_each_step); });
  set_budget(budget / kShare);
  pace.run(kSeconds, [&](size_t /*index*/) { writer.write(keys_each_step); });
  pace.report_end(server.used_mib());
}

}  // namespace poolalloc::bench
