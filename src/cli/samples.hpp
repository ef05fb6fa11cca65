// Medians, spread, and whether a difference is more than noise.
#pragma once

#include <cstddef>
#include <vector>

namespace poolalloc::cli {

// One value per round, never empty.
using Samples = std::vector<double>;

struct Spread {
  double median;
  double min;
  double max;
};

Spread spread_of(Samples samples);

// The ratio of the medians, and the extremes of the ratios within a round. `baseline` is as long
// as `samples`, and positive.
Spread ratio_of(const Samples& samples, const Samples& baseline);

// With fewer rounds, every difference is noise.
inline constexpr size_t kFewestTellingRounds = 4;

// Whether chance explains the difference, by a two-sided Mann-Whitney test at the 5% level. It
// compares ranks, so one run that the machine disturbed cannot decide it.
bool is_noise(const Samples& one, const Samples& other);

}  // namespace poolalloc::cli
