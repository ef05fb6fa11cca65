// The statistics functions of <poolalloc/poolalloc.h>.
// Rare code: see preload/rare_code.ld.
#include <poolalloc/poolalloc.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <string_view>

#include "api/startup.hpp"
#include "base/bits.hpp"
#include "base/text.hpp"
#include "reclaim/reclaimer.hpp"
#include "stats/census.hpp"
#include "stats/stats.hpp"

namespace poolalloc::api {
namespace {

stats::Census current_census() {
  ensure_started();
  stats::Census census{};
  stats::take_census(census);
  return census;
}

// The caller's struct, of `size` bytes, may be older and shorter than ours or newer and longer.
template <typename Struct>
int copy_out(const Struct& ours, Struct* theirs, size_t size) {
  std::memset(theirs, 0, size);
  std::memcpy(theirs, &ours, std::min(size, sizeof ours));
  return 0;
}

struct Buffer {
  char* start;
  size_t room;    // without the final NUL
  size_t length;  // of the whole text, which may exceed `room`
};

int append(void* context, std::string_view piece) {
  auto* buffer = static_cast<Buffer*>(context);
  const size_t fitting = std::min(piece.size(), minus_or_zero(buffer->room, buffer->length));
  if (fitting != 0) std::memcpy(buffer->start + buffer->length, piece.data(), fitting);
  buffer->length += piece.size();
  return 0;
}

size_t format(void (*write)(Text&), char* start, size_t size) {
  ensure_started();
  if (start == nullptr) size = 0;
  Buffer buffer = {.start = start, .room = minus_or_zero(size, 1), .length = 0};
  Text text(append, &buffer);
  write(text);
  text.flush();
  if (size != 0) start[std::min(buffer.length, buffer.room)] = '\0';
  return buffer.length;
}

}  // namespace
}  // namespace poolalloc::api

namespace api = poolalloc::api;

int poolalloc_get_stats(poolalloc_stats* stats, size_t size) {
  if (stats == nullptr) return EINVAL;
  const auto census = api::current_census();
  return api::copy_out({.in_use = census.in_use,
                        .cached = census.cached,
                        .resident = census.resident,
                        .returned = census.returned,
                        .peak = census.peak,
                        .mapped = census.mapped,
                        .limit = poolalloc::reclaim::memory_limit(),
                        .epochs = poolalloc::reclaim::epochs(),
                        .cached_blocks = census.cached_block_bytes,
                        .gaps = census.gap_bytes,
                        .free_pages = census.free_page_bytes,
                        .metadata = census.metadata},
                       stats, size);
}

int poolalloc_get_class_stats(size_t index, poolalloc_class_stats* stats, size_t size) {
  if (stats == nullptr) return EINVAL;
  const auto census = api::current_census();
  if (index >= poolalloc::stats::Census::class_count) return ENOENT;
  const auto& entry = census.classes[index];
  return api::copy_out(
      {.block_size = entry.block_size, .in_use = entry.in_use, .cached = entry.cached}, stats,
      size);
}

int poolalloc_get_node_stats(size_t index, poolalloc_node_stats* stats, size_t size) {
  if (stats == nullptr) return EINVAL;
  const auto census = api::current_census();
  if (index >= census.node_count) return ENOENT;
  const auto& entry = census.nodes[index];
  return api::copy_out({.node = entry.node,
                        .in_use = entry.in_use,
                        .cached = entry.cached,
                        .resident = entry.resident},
                       stats, size);
}

size_t poolalloc_stats_text(char* buffer, size_t size) {
  return api::format(poolalloc::stats::write_stats_text, buffer, size);
}

size_t poolalloc_stats_json(char* buffer, size_t size) {
  return api::format(poolalloc::stats::write_stats_json, buffer, size);
}
