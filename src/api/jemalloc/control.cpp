#include "api/jemalloc/control.hpp"

#include <poolalloc/poolalloc.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <cerrno>
#include <cstring>

#include "api/jemalloc/names.hpp"
#include "api/jemalloc/stats.hpp"
#include "api/startup.hpp"
#include "base/bits.hpp"
#include "base/confinement.hpp"
#include "base/options.hpp"
#include "base/parse.hpp"
#include "os/memory.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::api::jemalloc {
namespace {

// A value of any type travels as a uint64_t, and is its first bytes.
static_assert(std::endian::native == std::endian::little);

constexpr size_t kAllArenas = 4096;

// The ids of arenas or of tcaches. They start at 1, as callers take 0 for none, and are reused, as
// the flags have only twelve bits for one. Relaxed: an id stands for no data.
class Ids {
 public:
  // 0 if all are taken.
  unsigned take() {
    for (unsigned id = 1; id < kEnd; ++id) {
      if (has(id) || (word(id).fetch_or(bit(id), std::memory_order_relaxed) & bit(id)) != 0)
        continue;
      unsigned seen = highest_.load(std::memory_order_relaxed);
      while (seen < id && !highest_.compare_exchange_weak(seen, id, std::memory_order_relaxed)) {
      }
      return id;
    }
    return 0;
  }

  bool give_back(size_t id) {
    return id < kEnd && (word(id).fetch_and(~bit(id), std::memory_order_relaxed) & bit(id)) != 0;
  }

  bool has(size_t id) {
    return id < kEnd && (word(id).load(std::memory_order_relaxed) & bit(id)) != 0;
  }

  // One more than the highest id so far.
  unsigned end() const { return highest_.load(std::memory_order_relaxed) + 1; }

 private:
  static constexpr unsigned kEnd = 4094;

  static uint64_t bit(size_t id) { return uint64_t{1} << id % 64; }
  std::atomic<uint64_t>& word(size_t id) { return words_[id / 64]; }

  std::atomic<uint64_t> words_[divide_up(kEnd, 64)] = {};
  std::atomic<unsigned> highest_{0};
};

// Arena 0 is the heap. The others are ids that hold nothing.
constinit Ids arenas;
constinit Ids caches;

// Only remembers what was written, for callers that read a setting back to check it.
class Setting {
 public:
  uint64_t get(uint64_t unwritten) const { return written_.get() ? value_.get() : unwritten; }
  void set(uint64_t value) {
    value_.set(value);
    written_.set(true);
  }

 private:
  Relaxed<uint64_t> value_;
  Relaxed<bool> written_;
};

constinit Setting background_thread;
constinit Setting dirty_decay_time;
constinit Setting muzzy_decay_time;
constinit thread_local unsigned thread_arena = 0;

bool means_all(size_t arena) { return arena == kAllArenas || arena == arenas.end(); }

bool exists(const Target& target) {
  return target.known && target.bin < kBinCount &&
         (target.arena < arenas.end() || means_all(target.arena));
}

// Has no effect.
uint64_t read(const Target& target) {
  const auto of_arena = [&](size_t figure) {
    return target.arena == 0 || means_all(target.arena) ? figure : 0;
  };
  switch (target.control->key) {
    case Key::kVersion:
      return address_of(kVersion);
    case Key::kEpoch:
      return refresh_count();
    case Key::kProfiling:
      return options.profile != nullptr ? 1 : 0;
    case Key::kAllocated:
      return figures().allocated.get();
    case Key::kActive:
      return figures().active.get();
    case Key::kResident:
      return figures().resident.get();
    case Key::kRetained:
      return figures().retained.get();
    case Key::kMetadata:
      return figures().metadata.get();
    case Key::kArenaCount:
      return arenas.end();
    case Key::kPageSize:
      return os::page_size();
    case Key::kBinCount:
      return kBinCount;
    case Key::kBinSize:
      return figures().bins[target.bin].size.get();
    case Key::kSlabRegions:
      return figures().bins[target.bin].slab_regions.get();
    case Key::kActivePages:
      return of_arena(figures().active.get() / os::page_size());
    case Key::kSmallAllocated:
      return of_arena(figures().small_allocated.get());
    case Key::kLargeAllocated:
      return of_arena(figures().large_allocated.get());
    case Key::kRegions:
      return of_arena(figures().bins[target.bin].regions.get());
    case Key::kSlabs:
      return of_arena(figures().bins[target.bin].slabs.get());
    case Key::kThreadArena:
      return thread_arena;
    case Key::kBackgroundThread:
      return background_thread.get(options.thread ? 1 : 0);
    case Key::kDirtyDecayTime:
      return dirty_decay_time.get(options.epoch_ms);
    case Key::kMuzzyDecayTime:
      return muzzy_decay_time.get(0);
    case Key::kMuzzyPages:  // pages that we give back leave at once
    default:
      return 0;
  }
}

// False if the value, or the arena, is not one that jemalloc would accept.
bool write_or_act(const Target& target, uint64_t value) {
  const Key key = target.control->key;
  switch (key) {
    case Key::kEpoch:
      refresh_figures();
      return true;
    case Key::kDumpProfile:
      return poolalloc_write_profile(pointer_to<const char>(value)) == 0;
    case Key::kPurge:
      release_memory();
      return true;
    case Key::kDecay:
      if (reclaim::claim_due_epochs(reclaim::now()) != 0) reclaim::run_epoch();
      return true;
    case Key::kDestroyArena:
      return arenas.give_back(target.arena);
    case Key::kThreadArena:
      if (value >= arenas.end()) return false;
      thread_arena = value;
      return true;
    case Key::kDestroyCache:
      caches.give_back(value);
      return true;
    case Key::kBackgroundThread:
      background_thread.set(value != 0 ? 1 : 0);
      return true;
    case Key::kDirtyDecayTime:
    case Key::kMuzzyDecayTime:
      if (static_cast<int64_t>(value) < -1) return false;
      (key == Key::kDirtyDecayTime ? dirty_decay_time : muzzy_decay_time).set(value);
      return true;
    default:
      return true;
  }
}

// A buffer of the wrong length gets as much as fits, and an error.
int copy_out(uint64_t value, size_t bytes, const Exchange& exchange) {
  const bool fits = *exchange.old_length == bytes;
  *exchange.old_length = std::min(*exchange.old_length, bytes);
  std::memcpy(exchange.old_value, &value, *exchange.old_length);
  return fits ? 0 : EINVAL;
}

int create(const Control& control, const Exchange& exchange) {
  const bool arena = control.key == Key::kCreateArena;
  if (!arena && (exchange.writes() || exchange.new_length != 0)) return EPERM;
  if (!exchange.reads() || *exchange.old_length != control.bytes) {
    if (exchange.old_length != nullptr) *exchange.old_length = 0;
    return EINVAL;
  }
  // What is written is a table of extent hooks, which we would never call.
  if (exchange.writes()) return exchange.new_length == sizeof(void*) ? ENOENT : EINVAL;
  const unsigned id = (arena ? arenas : caches).take();
  return id == 0 ? EAGAIN : copy_out(id, control.bytes, exchange);
}

int carry_out(const Target& target, const Exchange& exchange) {
  const Control& control = *target.control;
  if (control.access == Access::kCreate) return create(control, exchange);
  const bool readable = control.access == Access::kRead || control.access == Access::kReadWrite;
  const bool writable = control.access == Access::kWrite || control.access == Access::kReadWrite;
  if (!readable && (exchange.old_value != nullptr || exchange.old_length != nullptr)) return EPERM;
  if (!writable && (exchange.writes() || exchange.new_length != 0)) return EPERM;
  if (exchange.writes() && exchange.new_length != control.bytes) return EINVAL;
  // Only a profile has a default for its value.
  if (!exchange.writes() && control.access == Access::kWrite && control.key != Key::kDumpProfile) {
    return EINVAL;
  }

  // Before the read, which may be to the same place.
  uint64_t new_value = 0;
  if (exchange.writes()) std::memcpy(&new_value, exchange.new_value, control.bytes);
  const bool acts = exchange.writes() || !readable;
  if (exchange.reads() && (!acts || *exchange.old_length != control.bytes)) {
    return copy_out(read(target), control.bytes, exchange);
  }
  if (!acts) return 0;
  // A setting gives the value that it had, but the epoch the one that it gets.
  const bool epoch = control.key == Key::kEpoch;
  const uint64_t old_value = epoch ? 0 : read(target);
  if (!write_or_act(target, new_value)) return EFAULT;
  return exchange.reads() ? copy_out(epoch ? read(target) : old_value, control.bytes, exchange) : 0;
}

struct Listener {
  Writer write;
  void* context;
};

int pass_on(void* context, std::string_view piece) {
  const auto& listener = *static_cast<const Listener*>(context);
  char text[256];
  while (!piece.empty()) {
    const std::string_view part = take(piece, sizeof text - 1);
    *std::copy(part.begin(), part.end(), text) = '\0';
    listener.write(listener.context, text);
  }
  return 0;
}

}  // namespace

int control(std::span<const size_t> mib, const Exchange& exchange) {
  ensure_started();
  const Target target = find_target(mib);
  if (target.control == nullptr || !exists(target)) return ENOENT;
  if (target.control->key == Key::kDumpProfile && options.profile == nullptr) return ENOENT;
  return carry_out(target, exchange);
}

int control(const char* name, const Exchange& exchange) {
  if (name == nullptr) return ENOENT;
  size_t mib[kLongestMib + 1];  // with room to notice a part too many
  return control({mib, name_to_mib(name, mib)}, exchange);
}

int look_up(const char* name, size_t* mib, size_t* mib_length) {
  if (name == nullptr) return ENOENT;
  if (mib == nullptr || mib_length == nullptr) return EINVAL;
  size_t found[kLongestMib + 1];
  const size_t length = name_to_mib(name, {found, std::min(*mib_length, std::size(found))});
  if (!exists(find_target({found, length}))) return ENOENT;
  std::copy_n(found, length, mib);
  *mib_length = length;
  return 0;
}

void print_report(Writer write, void* context, const char* letters) {
  Listener listener = {write, context};
  const Permit permit(Permit::kDemanded);
  Text out = write != nullptr ? Text(pass_on, &listener) : Text(STDERR_FILENO);
  write_report(out, letters != nullptr ? letters : "", arenas.end());
}

}  // namespace poolalloc::api::jemalloc
