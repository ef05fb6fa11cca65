#include "services/server.hpp"
#include "services/services.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kWorkers = 16;

void start_site(Server& server) {
  setenv("PYTHONHASHSEED", "1", 1);
  setenv("PYTHONDONTWRITEBYTECODE", "1", 1);
  unsetenv("GUNICORN_CMD_ARGS");
  // Debian's, which sees Debian's Django.
  const std::string gunicorn = find_program({"gunicorn"}, "/usr/bin");
  server.start(gunicorn,
               {gunicorn, "--preload", "--timeout=0", "--workers", std::to_string(kWorkers),
                "--bind", "unix:" + server.folder() + "/socket", "--pythonpath", PROGRAMS_FOLDER,
                "shop_site:application"},
               "Booting worker");
  const auto booted = [&] {
    const std::string log = server.log();
    size_t count = 0;
    for (size_t at = 0; (at = log.find("Booting worker", at + 1)) != std::string::npos;) ++count;
    return count;
  };
  while (booted() < kWorkers) sleep_for(0.01);
}

// Returns requests a second. Every 50th is for the big report.
double browse(const Server& server) {
  const size_t requests_each = scaled(100);
  const double start = now();
  run_threads(kWorkers, [&](size_t client) {
    for (size_t index = 0; index < requests_each; ++index) {
      const size_t number = index * kWorkers + client;
      Connection connection(server.connect("socket"));
      connection.send(Text("GET /%s/%zu HTTP/1.0\r\nHost: localhost\r\n\r\n",
                           number % 50 == 0 ? "report" : "page", number)
                          .c_str());
      if (const std::string line = connection.next_line(); line != "HTTP/1.0 200 OK\r\n") {
        fail(line.c_str());
      }
      while (!connection.next_bytes(16 * kKiB).empty()) {
      }
    }
  });
  return static_cast<double>(kWorkers * requests_each) / (now() - start);
}

}  // namespace

void prefork_load() {
  unsetenv("PYTHONMALLOC");
  Server server;
  start_site(server);
  report("per_second", browse(server));
  report("held_mib", server.held_mib());
}

void prefork_idle() {
  setenv("PYTHONMALLOC", "malloc", 1);
  Server server;
  start_site(server);
  browse(server);
  report("held_mib", server.held_mib());
  sleep_for(5 * scale());
  report("idle_mib", server.held_mib());
}

}  // namespace poolalloc::bench
