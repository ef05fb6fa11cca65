// A pretended machine, on which one thread plays all CPUs in turn. It shows how often things
// happen, not what they cost under contention. The same seed gives the same counts.
#pragma once

#include <cstdint>

namespace poolalloc::bench {

struct Counts {
  double locks;
  double fences;
  double system_calls;  // all but the clock and the fences
  double calls_under_lock;
  double epochs;
  // Refills, by source.
  double head;
  double stolen;
  double victim;
  double spans;
};

// Once in a process. Eight CPUs share each last-level cache.
void pretend_machine(uint32_t cpus, uint32_t nodes);
// As the first pthread_create does.
void start_threads();

// Goes on as that thread, on that CPU.
void play(uint32_t thread, uint32_t cpu);
void pass_time(double seconds);

Counts read_counts();
// What happened since `before`, times `factor`.
Counts counts_since(const Counts& before, double factor);

// Reports the resident bytes and their free parts, each over the live bytes.
void report_memory();

}  // namespace poolalloc::bench
