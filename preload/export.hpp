// Attributes of the symbols that replace libc's and the C++ runtime's.
#pragma once

// A symbol must also be listed in exports.map. Its definition leaves out noexcept, which glibc
// declares and musl does not; compilers allow that.
#define POOLALLOC_EXPORT [[gnu::visibility("default")]]

// Starts a fast path on a cache line, so that it spans as few as it can.
#define POOLALLOC_FAST_PATH [[gnu::hot, gnu::aligned(64)]]
