#include <arpa/inet.h>
#include <sys/wait.h>

#include <algorithm>
#include <filesystem>
#include <list>

#include "services/server.hpp"
#include "services/services.hpp"

namespace poolalloc::bench {
namespace {

using namespace std::string_literals;

constexpr size_t kConnections = 100;

// Debian keeps them off PATH, in a folder for each version.
std::string postgres_program(const std::string& name) {
  std::filesystem::path newest;
  std::error_code missing;
  for (const auto& version : std::filesystem::directory_iterator("/usr/lib/postgresql", missing)) {
    if (exists(version.path() / "bin/postgres")) newest = std::max(newest, version.path());
  }
  return find_program({name}, newest / "bin");
}

// A new cluster with default settings, but that it waits for no disk.
class Postgres {
 public:
  Postgres() {
    // They could point the tools at another server.
    for (const char* variable : {"PGHOSTADDR", "PGSERVICE", "PGOPTIONS"}) unsetenv(variable);
    server_.await_tool(server_.start_tool({postgres_program("initdb"), "--no-sync", "--no-locale",
                                           "--auth=trust", "--username=bench", "data"}));
    const std::string postgres = postgres_program("postgres");
    server_.start(postgres,
                  {postgres, "-D", "data", "-k", server_.folder(), "-p", "5432",
                   "--listen_addresses=", "--fsync=off", "--max_connections=110"},
                  "ready to accept connections");
    server_.await_tool(pgbench({"--initialize", "--scale=1"}));
  }

  [[nodiscard]] const Server& server() const { return server_; }

  [[nodiscard]] pid_t pgbench(Words words) const {
    words.insert(words.begin(), {postgres_program("pgbench"), "--host=" + server_.folder(),
                                 "--port=5432", "--username=bench"});
    words.emplace_back("postgres");
    return server_.start_tool(words);
  }

 private:
  Server server_{Server::kNotRoot};
};

// A message is a letter, its length and its body. The first that a client sends has no letter.
class Session {
 public:
  explicit Session(const Server& server) : connection_(server.connect(".s.PGSQL.5432")) {
    exchange("", "\0\3\0\0user\0bench\0database\0postgres\0\0"s);
  }

  // Returns whether the answer has a row.
  bool query(const std::string& text) { return exchange("Q", text + '\0'); }

 private:
  bool exchange(const std::string& letter, const std::string& body) {
    uint32_t length = htonl(sizeof length + body.size());
    connection_.send(letter + std::string(reinterpret_cast<char*>(&length), sizeof length) + body);
    bool has_row = false;
    for (char kind = 0; kind != 'Z';) {  // ready for the next query
      const std::string header = connection_.next_bytes(1 + sizeof length);
      if (header.size() != 1 + sizeof length) fail("PostgreSQL has ended");
      kind = header[0];
      header.copy(reinterpret_cast<char*>(&length), sizeof length, 1);
      std::string reply = connection_.next_bytes(ntohl(length) - sizeof length);
      std::ranges::replace(reply, '\0', ' ');
      if (kind == 'E') fail(reply.c_str());
      has_row = has_row || kind == 'D';
    }
    return has_row;
  }

  Connection connection_;
};

}  // namespace

void postgres_idle() {
  const Postgres postgres;
  std::list<Session> sessions;
  while (sessions.size() < scaled(kConnections)) {
    sessions.emplace_back(postgres.server())
        .query("SELECT sum(abalance) FROM pgbench_accounts WHERE aid < 100");
  }
  sleep_for(3 * scale());
  report("idle_mib", postgres.server().held_mib());
  auto session = sessions.begin();
  for (size_t left = std::min<size_t>(8, sessions.size()); left > 0; --left, ++session) {
    session->query(Text("SET work_mem = '256MB'; SELECT md5(number::text) AS hash FROM "
                        "generate_series(1, %zu) AS number ORDER BY hash OFFSET 1000000000",
                        scaled(400'000))
                       .c_str());
  }
  sleep_for(5 * scale());
  report("after_sort_mib", postgres.server().held_mib());
}

void postgres_load() {
  const Postgres postgres;
  const size_t count = scaled(kConnections);
  const size_t each = scaled(300);
  Session watcher(postgres.server());
  // The default transaction would have all clients wait for one row.
  const pid_t clients =
      postgres.pgbench({"--builtin=simple-update", "--client=" + std::to_string(count),
                        "--transactions=" + std::to_string(each), "--no-vacuum"});
  const auto has_ended = [&] {
    siginfo_t end{};
    return waitid(P_PID, clients, &end, WEXITED | WNOHANG | WNOWAIT) != 0 || end.si_pid != 0;
  };
  // The size is taken half way. Each transaction adds a row to this table.
  const Text second_half("SELECT FROM pgbench_history OFFSET %zu LIMIT 1", count * each / 2);
  while (!watcher.query(second_half.c_str()) && !has_ended()) sleep_for(0.1);
  report("held_mib", postgres.server().held_mib());
  postgres.server().await_tool(clients);
  const std::string log = postgres.server().log();
  const size_t rate = log.find("tps = ");
  if (rate == std::string::npos) fail("pgbench gave no rate");
  report("per_second", std::stod(log.substr(rate + std::strlen("tps = "))));
}

}  // namespace poolalloc::bench
