#include "cache/budget.hpp"

namespace poolalloc::cache {
namespace {

// Every CPU reads these on every miss, so they change only when it matters.
void update(Relaxed<size_t>& value, size_t wanted) {
  const size_t now = value.get();
  if (wanted > now + now / 8 || wanted < now - now / 8) value.set(wanted);
}

}  // namespace

void Budget::review(size_t heap, size_t cap) {
  using namespace policy;
  update(heap_bytes_, heap);
  update(cap_, cap);
  const size_t caches = std::max(caches_.load(std::memory_order_relaxed), 1);
  const size_t for_cpus =
      std::min(caches * kBudgetBytesPerCpu, kBudgetBytesPerCpu + heap / 8 * kCpuBudgetEighths);
  size_t total = (heap / kBudgetShare + std::max(for_cpus, kLeastBudgetBytes)) >> halvings_.get();
  if (cap != 0) total = std::min(total, cap);
  update(list_bytes_,
         std::clamp(total / 5 * kListFifths / caches, kLeastListBytes, kMostListBytes));
  update(chain_bytes_, total / 5 * (5 - kListFifths));
}

void Budget::count_caches(int change) {
  caches_.fetch_add(change, std::memory_order_relaxed);
  review(heap_bytes_.get(), cap_.get());
}

}  // namespace poolalloc::cache
