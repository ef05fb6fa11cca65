// What the library shows to `poolalloc stats`, `top` and `profile`, which read and write its memory
// through /proc/PID/mem. So whoever may debug the process may look, and nobody else.
//
// Finding it. An ELF note named kNoteName has kRecordVersion as its type, and holds the distance
// from its own four bytes to the record. It is there in a stripped, static or deleted file too.
//
// Reading. The library fills snapshots[(published + 1) % 2] and then counts it as published. A copy
// of snapshots[published % 2] is whole if `published` is the same after it as before.
//
// Asking. The command stores a request and then 0 at `gate`. That shuts malloc's fast path, so the
// next allocation sees the request, serves it and opens the path again. Each store is harmless
// without the other, so the command may die at any point.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "stats/snapshot.hpp"

#define POOLALLOC_NOTE_NAME "poolalloc"
#define POOLALLOC_RECORD_VERSION 1

namespace poolalloc::stats {

inline constexpr char kNoteName[] = POOLALLOC_NOTE_NAME;
// Covers the layouts of Record, Snapshot and SiteRecord, and the protocol above.
inline constexpr uint32_t kRecordVersion = POOLALLOC_RECORD_VERSION;
inline constexpr uint64_t kRecordMagic = 0x6c6c616c6f6f70;  // "poolall"

// A heap under this size is counted only when it is asked to be, or by an epoch.
inline constexpr size_t kUncountedBytes = size_t{1} << 20;

// Sampling ends by itself this long after the last request for it.
inline constexpr uint64_t kLeaseMilliseconds = 2000;

enum SamplingRequest : uint32_t { kNoRequest, kStartSampling, kStopSampling };
enum Sampling : uint32_t { kNotSampling, kSamplingOnLease, kSamplingSinceStart };

// The totals of one call stack. `depth` return addresses follow it, innermost first.
struct SiteRecord {
  static constexpr size_t kMaxDepth = 64;

  uint64_t live_blocks;
  uint64_t live_bytes;
  uint64_t allocated_blocks;
  uint64_t allocated_bytes;
  uint64_t older;  // the address of the site that was made before this one, or 0
  uint64_t depth;
  uint64_t private_link;
};

// The library's fields are atomic, and those of the command's copy are not.
template <template <typename> class Field>
struct RecordOf {
  uint64_t magic;
  size_t* gate;

  // Stored by the command, and cleared by the library.
  Field<uint32_t> count_request;
  Field<uint32_t> sampling_request;

  Field<uint32_t> sampling;
  Field<uint32_t> leases;  // how often sampling was switched on
  Field<void*> newest_site;

  Field<uint64_t> published;
  Field<Snapshot*> snapshots;  // two of them, once `published` is not 0
};

using Record = RecordOf<std::atomic>;

[[gnu::visibility("hidden")]] extern Record record asm("__poolalloc_record");

}  // namespace poolalloc::stats
