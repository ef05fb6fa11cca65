// Each workload starts a server on the allocator that is preloaded under this program, and reports
// what the kernel holds for all of the server's processes.
#include "harness/harness.hpp"
#include "services/services.hpp"

namespace poolalloc::bench {
namespace {

constexpr auto kWorkloads = std::to_array<Workload>({
    {"services/postgres-load", "PostgreSQL under pgbench with 100 clients of 300 transactions each",
     postgres_load},
    {"services/postgres-idle",
     "PostgreSQL with 100 idle connections, and 5 s after 8 of them sorted 400,000 rows",
     postgres_idle},
    {"services/prefork-load",
     "gunicorn with 16 workers and a preloaded Django site, 1,600 requests", prefork_load},
    {"services/prefork-idle", "The same with PYTHONMALLOC=malloc, and after 5 s of rest",
     prefork_idle},
    {"services/redis-load", "Redis grows by 500,000 keys, 64 at a time", redis_load},
    {"services/redis-save", "The same Redis under writes: its peak during BGSAVE, and 8 s later",
     redis_save},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int count, char** words) {
  using namespace poolalloc::bench;
  return run_named({words, static_cast<size_t>(count)}, kWorkloads);
}
