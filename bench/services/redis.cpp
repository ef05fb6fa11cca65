#include <algorithm>

#include "services/redis_server.hpp"
#include "services/services.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kKeys = 500'000;

}  // namespace

void redis_load() {
  Redis redis;
  const std::span<double> trips = mapped_array<double>(scaled(kKeys / Redis::kPipeline));
  const double start = now();
  for (double& trip : trips) {
    const double sent = now();
    redis.add_keys(Redis::kPipeline);
    trip = now() - sent;
  }
  report("per_second", static_cast<double>(redis.keys()) / (now() - start));
  std::ranges::sort(trips);
  report("p99_ms", trips[trips.size() * 99 / 100] * 1000);
  report("held_mib", redis.server().held_mib());
}

// Most writes come at once, so that the pages copied depend little on how long the save takes.
void redis_save() {
  constexpr size_t kTrickle = 10;  // writes each tenth of a second
  Redis redis;
  redis.add_keys(scaled(kKeys));
  redis.order("BGSAVE\r\n");
  redis.change_keys(redis.keys() / 10);
  const auto go_on = [&] {
    redis.change_keys(kTrickle);
    sleep_for(0.1);
  };
  double peak = 0;
  do {
    peak = std::max(peak, redis.server().held_mib());
    go_on();
  } while (redis.info("persistence", "rdb_bgsave_in_progress") != 0);
  if (redis.server().log().find("saving terminated with success") == std::string::npos) {
    fail("Redis could not save");
  }
  report("saving_mib", peak);
  for (size_t left = scaled(80); left > 0; --left) go_on();
  report("after_save_mib", redis.server().held_mib());
}

}  // namespace poolalloc::bench
