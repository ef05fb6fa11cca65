// What mallctl, its relatives and malloc_stats_print do. A call that fails changes nothing.
#pragma once

#include <cstddef>
#include <span>

namespace poolalloc::api::jemalloc {

// The caller's side of a control: where a value is read to, and where one is written from.
struct Exchange {
  bool reads() const { return old_value != nullptr && old_length != nullptr; }
  bool writes() const { return new_value != nullptr; }

  void* old_value;
  size_t* old_length;
  const void* new_value;
  size_t new_length;
};

// Each returns 0 or jemalloc's errno value.
int control(const char* name, const Exchange& exchange);
int control(std::span<const size_t> mib, const Exchange& exchange);
int look_up(const char* name, size_t* mib, size_t* mib_length);

using Writer = void (*)(void* context, const char* text);

// To stderr if `write` is null. `letters` may be null.
void print_report(Writer write, void* context, const char* letters);

}  // namespace poolalloc::api::jemalloc
