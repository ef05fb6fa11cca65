#include "profile/rule_cache.hpp"

#include <bit>
#include <cstring>
#include <iterator>
#include <utility>

#include "base/bits.hpp"
#include "base/relaxed.hpp"
#include "profile/first_use.hpp"

namespace poolalloc::profile {
namespace {

// The rules of a frame under 32 KiB, in one word.
struct ShortRules {
  int16_t offsets[3];
  uint16_t forms;  // four bits for each rule, and then one for a signal frame
};

constexpr Rule FrameRules::*kRules[] = {&FrameRules::cfa, &FrameRules::frame_pointer,
                                        &FrameRules::return_address};
constexpr unsigned kFormBits = 4;
constexpr unsigned kLoads = 8;
constexpr unsigned kSignalFrame = 1U << std::size(kRules) * kFormBits;

bool shorten(const FrameRules& rules, ShortRules& brief) {
  brief.forms = rules.is_signal_frame ? kSignalFrame : 0;
  for (size_t i = 0; i < std::size(kRules); ++i) {
    const Rule& rule = rules.*kRules[i];
    if (!std::in_range<int16_t>(rule.offset)) return false;
    brief.offsets[i] = static_cast<int16_t>(rule.offset);
    brief.forms |= (static_cast<unsigned>(rule.base) | (rule.load ? kLoads : 0)) << i * kFormBits;
  }
  return true;
}

Rule rule_of(ShortRules brief, size_t index) {
  const unsigned form = brief.forms >> index * kFormBits;
  return {static_cast<Rule::Base>(form % kLoads), (form & kLoads) != 0, brief.offsets[index]};
}

constexpr int kEntryBits = 11;

// An entry whose two words come from different writers fits no key.
struct KnownRules {
  struct {
    Relaxed<uint64_t> rules;
    Relaxed<uint64_t> key_xor_rules;
  } entries[size_t{1} << kEntryBits];
};

}  // namespace

bool recall_frame_rules(uintptr_t table, uintptr_t pc, FrameRules& rules) {
  auto* known = made_on_first_use<KnownRules>();
  if (known == nullptr) return find_frame_rules(table, pc, rules);
  // Another library may be loaded in the place of one that was closed. Its table then lies
  // elsewhere or has another length, unless it is a new build of the same one. That may get a wrong
  // frame, but no crash, as the unwinder probes what it loads.
  uint64_t header = 0;
  std::memcpy(&header, pointer_to(table + 4), sizeof header);
  const uint64_t key = (pc ^ std::rotl<uint64_t>(table ^ header, 32)) * 0x9e3779b97f4a7c15U;
  auto& entry = known->entries[key >> (64 - kEntryBits)];
  if (const uint64_t word = entry.rules.get(); (entry.key_xor_rules.get() ^ word) == key) {
    const auto brief = std::bit_cast<ShortRules>(word);
    rules = {rule_of(brief, 0), rule_of(brief, 1), rule_of(brief, 2),
             (brief.forms & kSignalFrame) != 0};
    return true;
  }
  if (!find_frame_rules(table, pc, rules)) return false;
  if (ShortRules brief{}; shorten(rules, brief)) {
    entry.rules.set(std::bit_cast<uint64_t>(brief));
    entry.key_xor_rules.set(key ^ std::bit_cast<uint64_t>(brief));
  }
  return true;
}

}  // namespace poolalloc::profile
