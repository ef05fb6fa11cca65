//! GlobalAlloc's contract, for every kind of block. Worth running with POOLALLOC_CHECK=1 too, which
//! checks the size that each block is freed with.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::slice;

use poolalloc::PoolAlloc;

const SIZES: [usize; 11] = [1, 8, 17, 64, 100, 1000, 4096, 20_000, 40_000, 300_000, 5 << 20];
const ALIGNMENTS: [usize; 8] = [1, 8, 16, 32, 128, 4096, 1 << 16, 1 << 21];

/// Owns a block, so that the tests need no `unsafe`.
struct Block(*mut u8, Layout);

impl Block {
    fn new(layout: Layout, make: unsafe fn(&PoolAlloc, Layout) -> *mut u8) -> Option<Self> {
        // SAFETY: no test asks for 0 bytes.
        let start = unsafe { make(&PoolAlloc, layout) };
        (!start.is_null()).then(|| Self(start, layout))
    }

    fn filled(layout: Layout, byte: u8) -> Self {
        let block = Self::new(layout, PoolAlloc::alloc).unwrap();
        // SAFETY: the block has that many bytes.
        unsafe { black_box(block.0).write_bytes(byte, layout.size()) };
        block
    }

    fn resize(&mut self, size: usize) -> bool {
        let layout = Layout::from_size_align(size, self.1.align()).unwrap();
        // SAFETY: the block is ours and has this layout.
        let start = unsafe { PoolAlloc.realloc(self.0, self.1, size) };
        if !start.is_null() {
            (self.0, self.1) = (start, layout);
        }
        !start.is_null()
    }

    fn assert_holds(&self, byte: u8, count: usize) {
        assert_eq!(self.0 as usize % self.1.align(), 0, "{:?}", self.1);
        // SAFETY: the callers have written that many bytes.
        let bytes = unsafe { slice::from_raw_parts(self.0, count) };
        assert!(bytes == vec![byte; count], "{:?}", self.1);
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the block is ours and has this layout.
        unsafe { PoolAlloc.dealloc(self.0, self.1) }
    }
}

fn layouts() -> impl Iterator<Item = Layout> {
    let with = |align| SIZES.map(|size| Layout::from_size_align(size, align).unwrap());
    ALIGNMENTS.into_iter().flat_map(with)
}

#[test]
fn blocks_are_aligned_and_apart() {
    let blocks: Vec<_> =
        layouts().zip(1..).map(|(l, byte)| (Block::filled(l, byte), byte)).collect();
    for (block, byte) in &blocks {
        block.assert_holds(*byte, block.1.size());
    }
}

#[test]
fn reused_memory_comes_back_zeroed() {
    for layout in layouts() {
        drop(Block::filled(layout, 0xff));
        Block::new(layout, PoolAlloc::alloc_zeroed).unwrap().assert_holds(0, layout.size());
    }
}

#[test]
fn realloc_keeps_contents_and_alignment() {
    for layout in layouts() {
        for size in SIZES.into_iter().chain([layout.size(), layout.size() + 1]) {
            let mut block = Block::filled(layout, 0x5a);
            assert!(block.resize(size));
            block.assert_holds(0x5a, size.min(layout.size()));
        }
    }
}

#[test]
fn a_request_that_cannot_be_met_gives_null_and_keeps_the_block() {
    for align in ALIGNMENTS {
        let huge = Layout::from_size_align(1 << 62, align).unwrap();
        assert!(Block::new(huge, PoolAlloc::alloc).is_none());
        assert!(Block::new(huge, PoolAlloc::alloc_zeroed).is_none());
        let mut block = Block::filled(Layout::from_size_align(100, align).unwrap(), 7);
        assert!(!block.resize(huge.size()));
        block.assert_holds(7, 100);
    }
}
