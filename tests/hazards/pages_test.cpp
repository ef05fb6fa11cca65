// Pages that cannot be given back, or that the program has changed.
#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "stress/stamped_block.hpp"

namespace poolalloc::hazards {
namespace {

// Dirties blocks, has them purged, and requires zeros from calloc where they were.
void check_calloc_after_purge(void (*prepare)(char* block, size_t size)) {
  for (const size_t size : {3000, 40 << 10, 300 << 10, 3 << 20}) {
    std::vector<char*> blocks(3 * kMiB / size);
    for (char*& block : blocks) {
      CHECK((block = static_cast<char*>(malloc(size))) != nullptr);
      memset(block, 0xa5, size);
    }
    prepare(blocks[blocks.size() / 2], size);
    for (char* block : blocks) free(block);
    malloc_trim(0);
    for (char*& block : blocks) {
      CHECK((block = static_cast<char*>(calloc(1, size))) != nullptr);
      CHECK(block[0] == 0 && memcmp(block, block + 1, size - 1) == 0);
    }
    for (char* block : blocks) free(block);
  }
}

void leave_alone(char* /*block*/, size_t /*size*/) {}

// MADV_DONTNEED stops with an error at the first locked page of its range.
HAZARD(calloc_after_a_locked_block_was_freed) {
  check_calloc_after_purge([](char* block, size_t size) {
    if (mlock(block + size / 2, 1) != 0) skip("locking memory is not permitted");
  });
}

void lock_all() {
  if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0) skip("the limit on locked memory is too low");
}

HAZARD(calloc_after_mlockall) {
  require_root();  // others may lock only a few MiB
  lock_all();
  check_calloc_after_purge(leave_alone);
}

// The first attempt to return pages is made with a mark, which must not stay in them.
HAZARD(calloc_after_a_trim_that_returned_nothing) {
  require_root();
  lock_all();
  std::vector<char*> blocks(40);
  for (char*& block : blocks) block = static_cast<char*>(calloc(1, 20000));
  free(malloc(kMiB));
  for (int round = 0; round < 40; ++round) {
    malloc_trim(0);
    auto* block = static_cast<char*>(calloc(1, 20000));
    CHECK(block[0] == 0 && memcmp(block, block + 1, 19999) == 0);
    free(std::exchange(blocks[round], block));
  }
}

HAZARD(mlockall_locks_little) {
  churn_small();
  lock_all();
  churn_small();
  CHECK_AT_MOST(resident_bytes(), 8 * kMiB);
}

PROMISE(mlockall_under_the_usual_limit_leaves_room) {
  require_no_service_filter();
  const int room = status_of(LOCKED_ROOM);
  if (room == 255) skip("the limit on locked memory is below 8 MiB");
  unsetenv("LD_PRELOAD");
  const int room_on_glibc = status_of(LOCKED_ROOM);
  CHECK_AT_MOST(room_on_glibc - room, room_on_glibc / 4);
}

void run_where_madvise_answers(int error) {
  if (!relaunched()) refuse_calls({SYS_madvise}, error);
  relaunch();
  check_calloc_after_purge(leave_alone);
  churn_on_threads();
}

HAZARD(madvise_claims_success_and_does_nothing) { run_where_madvise_answers(0); }
HAZARD(madvise_fails) { run_where_madvise_answers(ENOSYS); }

// Advice on part of a block splits its mapping, and mremap cannot grow a range that spans several.
HAZARD(realloc_of_a_block_with_a_split_mapping) {
  stress::Random random(1);
  stress::StampedBlock block = stress::create_block(64 * kMiB, random);
  unsigned char* middle = block.data + 32 * kMiB;
  middle -= reinterpret_cast<uintptr_t>(middle) % kMiB;
  CHECK(madvise(middle, kMiB, MADV_DONTDUMP) == 0);
  stress::resize_block(block, 80 * kMiB, random);
  stress::destroy_block(block);
}

HAZARD(purging_spares_live_neighbours) {
  stress::Random random(1);
  std::vector<stress::StampedBlock> blocks(8000);
  for (stress::StampedBlock& block : blocks)
    block = stress::create_block(random.below(2048), random);
  for (const size_t one_in : {2, 8, 64}) {
    for (size_t i = 0; i < blocks.size(); ++i) {
      if (i % one_in != 0) stress::destroy_block(blocks[i]);
    }
    malloc_trim(0);
    churn();
    for (const stress::StampedBlock& block : blocks) stress::check_block(block);
  }
}

}  // namespace
}  // namespace poolalloc::hazards
