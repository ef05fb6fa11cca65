//! The statistics, the release, the limit and the `malloc` feature.

use std::ffi::{c_char, c_void};
use std::hint::black_box;
use std::sync::{Mutex, MutexGuard};

#[global_allocator]
static A: poolalloc::PoolAlloc = poolalloc::PoolAlloc;

const MIB: u64 = 1 << 20;

extern "C" {
    fn strdup(text: *const c_char) -> *mut c_void;
    fn free(block: *mut c_void);
}

/// The tests share one heap.
fn alone() -> MutexGuard<'static, ()> {
    static HEAP: Mutex<()> = Mutex::new(());
    HEAP.lock().unwrap_or_else(|failed| failed.into_inner())
}

fn blocks(mib: u64) -> Vec<Vec<u8>> {
    black_box((0..mib * 1024).map(|_| vec![1; 1024]).collect())
}

#[test]
fn stats_follow_the_heap_and_release_returns_it() {
    let _alone = alone();
    let before = poolalloc::stats();
    let held = blocks(32);
    let full = poolalloc::stats();
    assert!((31 * MIB..48 * MIB).contains(&(full.in_use - before.in_use)), "{full:?}");
    assert!(full.peak >= full.in_use && full.mapped >= full.resident, "{full:?}");
    assert!(full.metadata > 0, "{full:?}");

    drop(held);
    poolalloc::release();
    let after = poolalloc::stats();
    assert!(after.resident < full.resident - 24 * MIB, "{after:?}");
    assert!(after.returned > before.returned + 24 * MIB, "{after:?}");
}

#[test]
fn the_limit_is_soft() {
    let _alone = alone();
    poolalloc::set_memory_limit(Some(8 << 20));
    assert_eq!(poolalloc::stats().limit, 8 * MIB);
    let held = blocks(16);
    assert!(poolalloc::stats().in_use >= 16 * MIB);
    drop(held);
    poolalloc::set_memory_limit(None);
    assert_eq!(poolalloc::stats().limit, 0);
}

#[test]
fn reports_are_whole() {
    let _alone = alone();
    let json = poolalloc::stats_json();
    assert!(json.starts_with('{') && json.trim_end().ends_with('}'), "{json}");
    assert!(json.contains(concat!('"', env!("CARGO_PKG_VERSION"), '"')), "{json}");
    let text = poolalloc::stats_text();
    assert!(text.contains("mode") && text.ends_with('\n'), "{text}");
}

#[test]
fn only_the_feature_replaces_malloc() {
    let _alone = alone();
    let text = std::ffi::CString::new(vec![b'x'; 8 << 20]).unwrap();
    let before = poolalloc::stats().in_use;
    // SAFETY: the text ends in a NUL. The call of malloc is libc's own.
    let copy = black_box(unsafe { strdup(text.as_ptr()) });
    let counted = poolalloc::stats().in_use > before + 7 * MIB;
    // SAFETY: the copy came from malloc.
    unsafe { free(copy) };
    assert_eq!(counted, cfg!(feature = "malloc"));
}
