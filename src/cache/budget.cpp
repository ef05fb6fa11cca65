#include "cache/budget.hpp"

#include <algorithm>

#include "heap/usage.hpp"

namespace poolalloc::cache {
namespace {

constexpr size_t kBytesPerCache = 4 * kMiB;
constexpr size_t kLeastListBytes = 32 * kKiB;
constexpr size_t kMostListBytes = 8 * kMiB;
constexpr size_t kLeastBytes = 16 * kMiB;

// Every CPU reads these on every miss, so they change only when it matters.
void update(Relaxed<size_t>& value, size_t wanted) {
  const size_t now = value.get();
  if (wanted > now + now / 8 || wanted < now - now / 8) value.set(wanted);
}

}  // namespace

// What a program's live blocks swing by, the caches should hold. That grows with its threads, but
// many CPUs must not make a small heap big.
void Budget::review(size_t cap) {
  update(cap_, cap);
  const size_t heap = heap::usage.resident();
  const size_t caches = std::max(caches_.load(std::memory_order_relaxed), 1);
  const size_t for_caches = std::min(caches * kBytesPerCache, kBytesPerCache + heap / 8 * 3);
  size_t total = heap / 16 + std::max(for_caches, kLeastBytes);
  total >>= halvings_.get();
  if (cap != 0) total = std::min(total, cap);
  update(list_bytes_, std::clamp(total / 5 * 2 / caches, kLeastListBytes, kMostListBytes));
  update(chain_bytes_, total / 5 * 3);
}

void Budget::count_caches(int change) {
  caches_.fetch_add(change, std::memory_order_relaxed);
  review(cap_.get());
}

}  // namespace poolalloc::cache
