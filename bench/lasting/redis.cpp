#include "lasting/redis.hpp"

#include <algorithm>

#include "lasting/pace.hpp"
#include "services/redis_server.hpp"

namespace poolalloc::bench {

void shrinking_redis() {
  constexpr size_t kShare = 6;
  constexpr size_t kTurnovers = 12;
  constexpr size_t kSeconds = 12;
  const size_t budget = std::max(scaled(300 * kMiB), 18 * kMiB);
  Redis redis;
  Pace pace(redis.server().process());
  pace.deduct_nothing();  // nor does used_memory
  const auto set_budget = [&](size_t bytes) {
    redis.order(Text("CONFIG SET maxmemory %zu\r\n", bytes).c_str());
  };
  while (redis.used_mib() < mib(budget)) redis.add_keys(1000);
  const size_t keys_each_step = redis.keys() / kShare * kTurnovers / Pace::steps_in(kSeconds);
  set_budget(budget);
  pace.run(1, [&](size_t /*index*/) { redis.add_keys(keys_each_step); });
  set_budget(budget / kShare);
  pace.run(kSeconds, [&](size_t /*index*/) { redis.add_keys(keys_each_step); });
  pace.report_end(redis.used_mib());
}

}  // namespace poolalloc::bench
