// Times poolalloc::Pool<T>. main.go does the same with Go's sync.Pool.
//
// Usage: pool PATTERN. Prints nanoseconds of wall time per get and put, for one thread.
#include <sched.h>

#include <atomic>
#include <chrono>
#include <cstdio>
#include <poolalloc/pool.hpp>
#include <string_view>
#include <thread>
#include <vector>

namespace {

struct Object {
  long fields[8];
};
using Objects = std::vector<std::unique_ptr<Object>>;

constexpr long kPairs = 20'000'000;
constexpr size_t kBurst = 100;
constexpr size_t kParcel = 256;
constexpr long kParcels = kPairs / kParcel;
constexpr long kLanes = 8;

poolalloc::Pool<Object> pool([] { return std::make_unique<Object>(); });

std::unique_ptr<Object> get_and_touch() {
  std::unique_ptr<Object> object = pool.get();
  ++object->fields[0];
  return object;
}

void one_at_a_time() {
  for (long i = 0; i < kPairs; ++i) pool.put(get_and_touch());
}

void get_into(Objects& objects) {
  for (auto& object : objects) object = get_and_touch();
}

void put_from(Objects& objects) {
  for (auto& object : objects) pool.put(std::move(object));
}

void bursts() {
  Objects objects(kBurst);
  for (long i = 0; i < kPairs; i += kBurst) {
    get_into(objects);
    put_from(objects);
  }
}

void all_cores() {
  cpu_set_t allowed;
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<std::jthread> threads;
  for (int i = 0; i < CPU_COUNT(&allowed); ++i) threads.emplace_back(one_at_a_time);
}

// One thread only gets and the other only puts. Objects cross in parcels, so that the pool is
// timed and not the queue.
void producer_to_consumer() {
  std::vector<Objects> lanes(kLanes);
  for (Objects& lane : lanes) lane.resize(kParcel);
  std::atomic<long> sent{0};
  std::atomic<long> received{0};
  const std::jthread consumer([&] {
    for (long parcel = 0; parcel < kParcels; received = ++parcel) {
      while (sent == parcel) std::this_thread::yield();
      put_from(lanes[parcel % kLanes]);
    }
  });
  for (long parcel = 0; parcel < kParcels; sent = ++parcel) {
    while (parcel - received == kLanes) std::this_thread::yield();
    get_into(lanes[parcel % kLanes]);
  }
}

}  // namespace

int main(int argc, char** argv) {
  const std::pair<std::string_view, void (*)()> patterns[] = {
      {"one-thread", one_at_a_time},
      {"bursts", bursts},
      {"all-cores", all_cores},
      {"producer-consumer", producer_to_consumer}};
  for (const auto& [name, run] : patterns) {
    if (argc != 2 || name != argv[1]) continue;
    const auto start = std::chrono::steady_clock::now();
    run();
    const std::chrono::duration<double, std::nano> time = std::chrono::steady_clock::now() - start;
    std::printf("%.2f\n", time.count() / kPairs);
    return 0;
  }
  std::fputs("usage: pool one-thread|bursts|all-cores|producer-consumer\n", stderr);
  return 2;
}
