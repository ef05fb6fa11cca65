// The timed workloads, as a plain program under which any allocator can be preloaded.
#include <array>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

constexpr auto kWorkloads = std::to_array<Workload>({
    {"one-size", "One block of 48 bytes, allocated and freed again and again", one_size},
    {"burst-2", "2 blocks of 48 bytes allocated, then freed in the same order",
     [] { bursts(2, 56'000'000); }},
    {"burst-50", "The same with 50 blocks", [] { bursts(50, 68'000'000); }},
    {"burst-1000", "The same with 1,000 blocks", [] { bursts(1000, 72'000'000); }},
    {"burst-100000", "The same with 100,000 blocks", [] { bursts(100'000, 50'000'000); }},
    {"random-520", "Random replacement among 4,096 live blocks of 8 to 520 bytes", random_520},
    {"random-1k", "Random replacement among 16,384 live blocks of 8 bytes to 1 KiB", random_1k},
    {"random-32k", "The same among 4,096 blocks of 16 bytes to 32 KiB, log-uniform", random_32k},
    {"random-4m", "The same among 128 blocks of 1 KiB to 4 MiB, log-uniform", random_4m},
    {"realloc",
     "256 buffers grown in turn by realloc, in steps of 16 to 256 bytes, to 64 KiB or less",
     growing_realloc},
    {"heap-1x", "Random replacement among 100,000 live blocks of 16 to 256 bytes",
     [] { steady_heap(100'000, 18'000'000); }},
    {"heap-10x", "The same among 1,000,000 blocks", [] { steady_heap(1'000'000, 4'600'000); }},
    {"threads-1", "Random replacement among 128 blocks of 8 to 256 bytes, on 1 thread",
     [] { independent_threads(1); }},
    {"threads-2", "Twice as many operations, split over 2 threads with 128 blocks each",
     [] { independent_threads(2); }},
    {"threads-16", "The same over 16 threads", [] { independent_threads(16); }},
    {"threads-256", "The same over 256 threads", [] { independent_threads(256); }},
    {"handoff-1to1", "A producer allocates 16 to 256 bytes; a consumer reads and frees them",
     [] { producers_and_consumers(1); }},
    {"handoff-4to4", "The same from each of 4 producers to each of 4 consumers",
     [] { producers_and_consumers(4); }},
    {"server",
     "Generations of 8 short-lived threads, each inheriting 1,000 blocks of 16 to 1,024 bytes",
     server},
    {"false-sharing",
     "2 threads free neighbouring 8-byte blocks, then write hard to the ones they get",
     false_sharing},
    {"sized-new", "new and sized delete of objects of 4 types, 4,096 alive", sized_new},
    {"aligned-new", "The same with alignments of 32 to 4,096 bytes", aligned_new},
    {"trees", "Binary trees built, walked 4 times and destroyed, on a churned heap", trees},
    {"maps",
     "std::map and std::unordered_map of strings: built, thinned and walked on a churned heap",
     maps},
    {"startup", "A C program that allocates one block, started and waited for", startup},
    {"address-space", "Random replacement in a heap spread over 16 GiB, against a small one",
     address_space},
    {"latency", "Each call timed for 3 s, after another thread freed 256 MiB and ended", latency},
});

void offer_small_bursts(Menu& menu) {
  for (const size_t length : {25, 100, 400, 1600}) {
    for (const Order order : {Order::kSame, Order::kReverse}) {
      const bool same = order == Order::kSame;
      if (menu.offer(Text("burst/%zu-%s", length, same ? "fifo" : "lifo"),
                     Text("%zu blocks of 16, 32, 48 or 64 bytes allocated, then freed in %s order",
                          length, same ? "the same" : "reverse"))) {
        small_bursts(length, order);
      }
    }
  }
}

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) {
  using namespace poolalloc::bench;
  Menu menu({argv, static_cast<size_t>(argc)});
  offer_small_bursts(menu);
  offer_cliffs(menu);
  offer_aged_heaps(menu);
  offer_big_blocks(menu);
  offer_pauses(menu);
  offer_stalls(menu);
  return menu.finish(kWorkloads);
}
