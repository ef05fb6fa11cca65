//! A global allocator for Linux, with a cache for each CPU and a reclaimer that gives unused memory
//! back to the kernel.
//!
//! ```
//! #[global_allocator]
//! static A: poolalloc::PoolAlloc = poolalloc::PoolAlloc;
//!
//! let buffer = std::hint::black_box(vec![1u8; 1 << 20]);
//! assert!(poolalloc::stats().in_use >= buffer.len() as u64);
//! ```
//!
//! The feature `malloc` also replaces the `malloc` of the C code in the program.

use core::alloc::{GlobalAlloc, Layout};

// src/entry.cpp
extern "C" {
    fn poolalloc_rust_alloc(size: usize, align: usize) -> *mut u8;
    fn poolalloc_rust_alloc_zeroed(size: usize, align: usize) -> *mut u8;
    fn poolalloc_rust_dealloc(block: *mut u8, size: usize);
    fn poolalloc_rust_realloc(block: *mut u8, old: usize, align: usize, new: usize) -> *mut u8;
}

// <poolalloc/poolalloc.h>
extern "C" {
    fn poolalloc_get_stats(stats: *mut Stats, size: usize) -> core::ffi::c_int;
    fn poolalloc_stats_text(buffer: *mut u8, size: usize) -> usize;
    fn poolalloc_stats_json(buffer: *mut u8, size: usize) -> usize;
    fn poolalloc_release() -> usize;
    fn poolalloc_set_memory_limit(bytes: usize);
}

/// The allocator. All values of this type share one heap.
#[derive(Clone, Copy, Debug, Default)]
pub struct PoolAlloc;

// SAFETY: the four functions honour size and alignment, return null on failure, keep the old block
// when a reallocation fails, and never unwind.
unsafe impl GlobalAlloc for PoolAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two.
        unsafe { poolalloc_rust_alloc(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two.
        unsafe { poolalloc_rust_alloc_zeroed(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller owns a block of ours that has this layout.
        unsafe { poolalloc_rust_dealloc(block, layout.size()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller owns a block of ours that has this layout, and `new_size` is not 0.
        unsafe { poolalloc_rust_realloc(block, layout.size(), layout.align(), new_size) }
    }
}

/// What the heap holds, in bytes but for `epochs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[repr(C)]
pub struct Stats {
    /// Blocks that the program holds, by usable size.
    pub in_use: u64,
    /// Free blocks and free pages that are kept for reuse.
    pub cached: u64,
    /// Heap not given back to the kernel, whether touched or not.
    pub resident: u64,
    /// Given back to the kernel so far.
    pub returned: u64,
    /// The highest value of `resident`.
    pub peak: u64,
    /// Address space.
    pub mapped: u64,
    /// The soft limit in force, or 0.
    pub limit: u64,
    /// Epochs that the reclaimer has completed.
    pub epochs: u64,
    /// The part of `cached` that waits in the caches of CPUs and threads.
    pub cached_blocks: u64,
    /// The part of `cached` that lies between live blocks: fragmentation.
    pub gaps: u64,
    /// The part of `cached` that is whole pages, on their way back to the kernel.
    pub free_pages: u64,
    /// The allocator's own tables, which `resident` leaves out.
    pub metadata: u64,
}

/// Counts the heap. That takes microseconds, so call it once a second and not once a request.
///
/// The figures are exact while no other thread allocates, and close otherwise.
#[must_use]
pub fn stats() -> Stats {
    let mut stats = Stats::default();
    // SAFETY: `Stats` is laid out as the C struct. Only a null pointer makes the call fail.
    unsafe { poolalloc_get_stats(&mut stats, core::mem::size_of::<Stats>()) };
    stats
}

/// The statistics for people, with a line for each size class in use. The wording may change.
#[must_use]
pub fn stats_text() -> String {
    collect(poolalloc_stats_text)
}

/// The statistics as one JSON object, with those of each size class and NUMA node.
#[must_use]
pub fn stats_json() -> String {
    collect(poolalloc_stats_json)
}

fn collect(print: unsafe extern "C" fn(*mut u8, usize) -> usize) -> String {
    let mut buffer = Vec::new();
    // The text can grow between two calls, if only because the buffer is on the heap.
    loop {
        // SAFETY: like snprintf, `print` writes no more than it is told.
        let length = unsafe { print(buffer.as_mut_ptr(), buffer.len()) };
        if length < buffer.len() {
            return String::from_utf8_lossy(&buffer[..length]).into_owned();
        }
        buffer.resize(2 * length + 1, 0);
    }
}

/// Empties every cache and gives all free pages back to the kernel now. Returns their bytes.
pub fn release() -> usize {
    // SAFETY: any thread may call it at any time.
    unsafe { poolalloc_release() }
}

/// Sets the soft limit in bytes, in place of the cgroup's. `None`, like `Some(0)`, means no limit.
///
/// Near the limit, caches shrink and free pages go back at once. No allocation fails because of it.
pub fn set_memory_limit(bytes: Option<usize>) {
    // SAFETY: any thread may call it with any value.
    unsafe { poolalloc_set_memory_limit(bytes.unwrap_or(0)) }
}
