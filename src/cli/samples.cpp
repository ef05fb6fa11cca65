#include "cli/samples.hpp"

#include <algorithm>
#include <cmath>

namespace poolalloc::cli {

Spread spread_of(Samples samples) {
  std::sort(samples.begin(), samples.end());
  const size_t count = samples.size();
  return {(samples[(count - 1) / 2] + samples[count / 2]) / 2, samples.front(), samples.back()};
}

Spread ratio_of(const Samples& samples, const Samples& baseline) {
  Samples ratios = samples;
  for (size_t round = 0; round < ratios.size(); ++round) ratios[round] /= baseline[round];
  Spread ratio = spread_of(ratios);
  ratio.median = spread_of(samples).median / spread_of(baseline).median;
  return ratio;
}

bool is_noise(const Samples& one, const Samples& other) {
  double wins = 0;
  for (const double mine : one) {
    for (const double theirs : other) wins += mine == theirs ? 0.5 : mine < theirs ? 1 : 0;
  }
  // The normal approximation, with half a step for continuity.
  const auto pairs = static_cast<double>(one.size() * other.size());
  const double deviation =
      std::sqrt(pairs * static_cast<double>(one.size() + other.size() + 1) / 12);
  return std::abs(wins - pairs / 2) - 0.5 < 1.96 * deviation;
}

}  // namespace poolalloc::cli
