#include "cli/inspect/heap_profile.hpp"

#include <algorithm>
#include <map>
#include <span>

#include "base/bits.hpp"
#include "cli/inspect/wording.hpp"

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

std::string frame_line(const Frame& frame) {
  std::string line = "    " + frame.function.substr(0, kLongestShown);
  if (frame.function.size() > kLongestShown) line += "...";
  if (!frame.file.empty()) {
    line += formatted("  %s:%d", frame.file.substr(frame.file.rfind('/') + 1).c_str(), frame.line);
  }
  return line + "\n";
}

std::string lines_of(const Stack& stack) {
  const auto frames = frames_of(stack);
  std::string lines;
  for (const Frame* frame : std::span(frames).first(std::min(frames.size(), kFramesShown))) {
    lines += frame_line(*frame);
  }
  return frames.size() > kFramesShown ? lines + "    ...\n" : lines;
}

}  // namespace

std::vector<Stack> growth_between(const Sites& before, const Sites& after, Symbols& symbols) {
  std::map<std::vector<const Location*>, Stack> sums;
  for (const auto& [address, site] : after) {
    const auto found = before.find(address);
    const Site& old = found != before.end() ? found->second : Site{};
    const uint64_t live_bytes = excess(site.live_bytes, old.live_bytes);
    if (live_bytes == 0 && site.allocated_bytes == old.allocated_bytes) continue;
    Stack& sum = sums[symbols.resolve(site.stack)];
    sum.live_bytes += live_bytes;
    sum.live_blocks += excess(site.live_blocks, old.live_blocks);
    sum.allocated_bytes += excess(site.allocated_bytes, old.allocated_bytes);
    sum.allocated_blocks += excess(site.allocated_blocks, old.allocated_blocks);
  }
  std::vector<Stack> stacks;
  for (auto& [locations, sum] : sums) {
    sum.locations = locations;
    stacks.push_back(std::move(sum));
  }
  return stacks;
}

std::string as_ranking(const HeapProfile& profile) {
  // Stacks that read the same count as one, such as those of an unrolled loop.
  std::map<std::string, Stack> sums;
  uint64_t total = 0;
  for (const Stack& stack : profile.stacks) {
    if (stack.live_bytes == 0) continue;
    Stack& sum = sums[lines_of(stack)];
    sum.live_bytes += stack.live_bytes;
    sum.live_blocks += stack.live_blocks;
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
    text += "\n" + lines;
    sums.erase(biggest);
  }
  return sums.empty() ? text : text + formatted("\nThe file has %zu more.\n", sums.size());
}

std::string as_folded(const HeapProfile& profile) {
  std::map<std::string, uint64_t> sums;
  for (const Stack& stack : profile.stacks) {
    if (stack.live_bytes == 0) continue;
    std::string path;
    for (const Frame* frame : frames_of(stack)) {
      std::string name = frame->function;
      std::ranges::replace(name, ';', ':');
      path.insert(0, path.empty() ? name : name + ";");
    }
    sums[path] += stack.live_bytes;
  }
  std::string text;
  for (const auto& [path, bytes] : sums) text += path + " " + std::to_string(bytes) + "\n";
  return text;
}

}  // namespace poolalloc::cli
