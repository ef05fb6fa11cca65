//! A cdylib with a heap of its own, as an extension module of Python is.

#[global_allocator]
static A: poolalloc::PoolAlloc = poolalloc::PoolAlloc;

/// Leaves the reclaimer's thread running, and returns the heap's peak.
#[no_mangle]
pub extern "C" fn work() -> u64 {
    let blocks: Vec<_> = (0..128 * 1024).map(|_| vec![1u8; 1024]).collect();
    drop(std::hint::black_box(blocks));
    poolalloc::stats().peak
}
