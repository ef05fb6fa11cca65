#include "cli/inspect/heap_profile.hpp"

#include <algorithm>
#include <map>
#include <span>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kStacksShown = 5;
constexpr size_t kFramesShown = 10;
constexpr size_t kLongestShown = 140;

std::vector<const Frame*> frames_of(const Stack& stack) {
  // A program that is linked with -static and has no index of its unwind tables.
  static const Frame kUnknown{"[no stack]", "", ""};
  std::vector<const Frame*> frames;
  for (const Location* location : stack.locations) {
    for (const Frame& frame : location->frames) frames.push_back(&frame);
  }
  if (frames.empty()) frames.push_back(&kUnknown);
  return frames;
}

// Empties the brackets of templates, which are most of a C++ name. Those of Rust's <Type as Trait>
// follow no name, and stay.
std::string abbreviated(std::string_view name) {
  std::string result;
  for (size_t depth = 0; !name.empty();) {
    const size_t symbols = name.starts_with("operator") ? name.find_first_not_of("<>=-", 8)
                           : name.starts_with("->")     ? 2
                                                        : 1;
    const std::string_view piece = take(name, symbols);
    const bool qualifies = result.empty() || result.back() == '<';
    if (piece == ">" && depth != 0) --depth;
    if (depth == 0) result += piece;
    if (piece == "<" && (depth != 0 || !qualifies)) ++depth;
  }
  return result.size() > kLongestShown ? result.substr(0, kLongestShown) + "..." : result;
}

bool is_rusts_library(const Frame& frame) {
  std::string_view name = frame.function;
  if (name.starts_with("__rust") || name.starts_with("__rdl_")) return true;
  // An impl belongs to the crate of its type or, if that is a built-in one, of its trait.
  if (take_prefix(name, "<") && name.find(" as ") < name.find("::")) {
    name.remove_prefix(name.find(" as ") + 4);
  }
  constexpr std::string_view kCrates[] = {"alloc", "core", "std", "hashbrown", "poolalloc"};
  return std::ranges::count(kCrates, name.substr(0, name.find("::"))) != 0 &&
         frame.symbol != frame.function;
}

bool is_standard_library(const Frame* frame) {
  if (is_rusts_library(*frame)) return true;
  std::string_view symbol = frame->symbol;
  if (!take_prefix(symbol, "_ZN")) return symbol.starts_with("_ZSt");
  take_prefix(symbol, "K");
  return symbol.starts_with('S') || symbol.starts_with("9__gnu_cxx");
}

std::string lines_of(const Stack& stack, Allowance& allowance) {
  auto frames = frames_of(stack);
  // Of a container's inner workings, only the function that the program called.
  const auto first_own = std::ranges::find_if_not(frames, is_standard_library);
  if (first_own != frames.begin()) frames.erase(frames.begin(), first_own - 1);
  std::string lines;
  for (const Frame* frame : std::span(frames).first(std::min(frames.size(), kFramesShown))) {
    allowance.spend(frame->function.size() + frame->file.size());
    lines += "    " + abbreviated(frame->function);
    const std::string file = frame->file.substr(frame->file.rfind('/') + 1);
    lines += file.empty() ? "\n" : formatted("  %s:%d\n", file.c_str(), frame->line);
  }
  return frames.size() > kFramesShown ? lines + "    ...\n" : lines;
}

const Site& site_or_nothing(const Sites& sites, uint64_t address) {
  static const Site kNothing{};
  const auto found = sites.find(address);
  return found != sites.end() ? found->second : kNothing;
}

}  // namespace

HeapProfile growth_in(const Recording& recording, Symbols& symbols, Allowance& allowance) {
  Sites grown;
  std::vector<const Addresses*> stacks;
  for (const auto& [address, site] : recording.after) {
    const Site& old = site_or_nothing(recording.before, address);
    if (site.live_bytes <= old.live_bytes && site.allocated_bytes == old.allocated_bytes) continue;
    grown.emplace(address, site);
    stacks.push_back(site.stack.get());
  }
  HeapProfile profile{{},
                      recording.seconds,
                      recording.seconds - recording.midway_seconds,
                      symbols.program(),
                      symbols.find_names(stacks)};

  std::map<std::vector<const Location*>, Stack> sums;
  for (const auto& [address, site] : grown) {
    const Site& old = site_or_nothing(recording.before, address);
    const std::vector<const Location*> locations = symbols.resolve(*site.stack);
    for (const Location* location : locations) {
      allowance.spend(location->frames.size() * sizeof(Frame*));
    }
    Stack& sum = sums[locations];
    sum.live_bytes += minus_or_zero(site.live_bytes, old.live_bytes);
    sum.live_blocks += minus_or_zero(site.live_blocks, old.live_blocks);
    sum.allocated_bytes += minus_or_zero(site.allocated_bytes, old.allocated_bytes);
    sum.allocated_blocks += minus_or_zero(site.allocated_blocks, old.allocated_blocks);
    sum.late_bytes += static_cast<int64_t>(site.live_bytes -
                                           site_or_nothing(recording.midway, address).live_bytes);
  }
  while (!sums.empty()) {
    auto entry = sums.extract(sums.begin());
    entry.mapped().locations = std::move(entry.key());
    profile.stacks.push_back(std::move(entry.mapped()));
  }
  return profile;
}

std::string as_ranking(const HeapProfile& profile, Allowance allowance) {
  // Stacks that read the same count as one, such as those of an unrolled loop.
  std::map<std::string, Stack> sums;
  uint64_t total = 0;
  for (const Stack& stack : profile.stacks) {
    if (stack.live_bytes == 0) continue;
    Stack& sum = sums[lines_of(stack, allowance)];
    sum.live_bytes += stack.live_bytes;
    sum.live_blocks += stack.live_blocks;
    sum.late_bytes += stack.late_bytes;
    total += stack.live_bytes;
  }
  std::string text;
  for (size_t shown = 0; shown < kStacksShown && !sums.empty(); ++shown) {
    const auto biggest = std::ranges::max_element(
        sums, {}, [](const auto& entry) { return entry.second.live_bytes; });
    const auto& [lines, sum] = *biggest;
    text += formatted("\n%s%s (%.0f%%)", profile.seconds != 0 ? "+" : "",
                      amount(sum.live_bytes).c_str(), percent(sum.live_bytes, total));
    // A block that only grew adds bytes and no block.
    if (sum.live_blocks != 0) {
      text +=
          " in " + std::to_string(sum.live_blocks) + (sum.live_blocks > 1 ? " blocks" : " block");
    }
    if (profile.late_seconds < profile.seconds) {
      text +=
          ", " + signed_amount(sum.late_bytes) + " in the last " + duration(profile.late_seconds);
    }
    text += "\n" + lines;
    sums.erase(biggest);
  }
  return sums.empty() ? text : text + formatted("\nThe file has %zu more.\n", sums.size());
}

std::string as_folded(const HeapProfile& profile, Allowance allowance) {
  std::map<std::string, uint64_t> sums;
  for (const Stack& stack : profile.stacks) {
    if (stack.live_bytes == 0) continue;
    std::string path;
    for (auto frames = frames_of(stack); !frames.empty(); frames.pop_back()) {
      std::string name = frames.back()->function;
      allowance.spend(name.size() + 1);
      std::ranges::replace(name, ';', ':');
      path += path.empty() ? name : ";" + name;
    }
    sums[path] += stack.live_bytes;
  }
  std::string text;
  for (; !sums.empty(); sums.erase(sums.begin())) {
    text += sums.begin()->first + " " + std::to_string(sums.begin()->second) + "\n";
  }
  return text;
}

}  // namespace poolalloc::cli
