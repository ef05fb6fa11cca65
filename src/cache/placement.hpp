// Which pages a new span or a large block gets.
#pragma once

#include "cache/policy.hpp"
#include "heap/large.hpp"

namespace poolalloc::cache {

// Fills `carving` with at least one block, unless memory has run out.
void take_blocks(heap::Domain& domain, heap::SizeClass size_class, heap::Carving& carving);

// Null if memory has run out. Requires that the request is within kMaxRequestBytes.
void* place_large(heap::Domain& domain, const heap::LargeRequest& request);

// From the domain's spare pages, if their last block began with the very size.
void* take_spare(heap::Domain& domain, const heap::LargeRequest& request);

// Hands out a run that was a block of the same size before.
void* reuse_run(heap::Span& span, const heap::LargeRequest& request);

// Frees a block with pages of its own. Returns its run instead if a private list may take it.
heap::Span* free_large(void* block, heap::Block& freed);

// Null if it stays as it was.
void* resize_large(void* block, size_t bytes, heap::Resize how);

// Whether so much free memory should serve other nodes.
bool is_lent_abroad(size_t free_bytes);

// Whether new chunks of dense blocks fault as huge pages: not while the reclaimer rules that out,
// nor before the process has enough such blocks of its own.
inline constinit Relaxed<bool> room_for_huge_pages{true};
inline constinit Relaxed<size_t> huge_faults_from{policy::kHugeFaultsFromBytes};
bool wants_huge_faults();

}  // namespace poolalloc::cache
