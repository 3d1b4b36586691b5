//! The global allocator, which is mimalloc.
//!
//! Its aligned functions are called only when word alignment is not enough. They add the alignment
//! to most sizes, which would put a key into the next size class.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_char, c_void};

use super::huge_pages;

// These come from `mimalloc.c`, which `build.rs` compiles. Using `libmimalloc_sys` would link a
// second copy.
unsafe extern "C" {
    fn mi_malloc(size: usize) -> *mut c_void;
    fn mi_zalloc(size: usize) -> *mut c_void;
    fn mi_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn mi_malloc_aligned(size: usize, align: usize) -> *mut c_void;
    fn mi_zalloc_aligned(size: usize, align: usize) -> *mut c_void;
    fn mi_realloc_aligned(block: *mut c_void, size: usize, align: usize) -> *mut c_void;
    fn mi_free(block: *mut c_void);
    fn mi_collect(force: bool);
    fn evenkeel_release_pages(should_trim: bool);
    fn evenkeel_never_reclaim_on_free();
    fn evenkeel_purge_only_on_request();
    fn mi_stats_print_out(
        output: unsafe extern "C" fn(piece: *const c_char, argument: *mut c_void),
        argument: *mut c_void,
    );
    #[cfg(test)]
    fn mi_good_size(size: usize) -> usize;
}

/// The alignment that every block has.
const WORD: usize = size_of::<usize>();

pub struct Allocator;

/// Keeps the allocator from returning freed memory to the system by itself, in the middle of some
/// allocation. Somebody must then call `purge`.
pub(super) fn purge_only_on_request() {
    // SAFETY: it sets one option, which other threads may read before or after the change.
    unsafe { evenkeel_purge_only_on_request() }
}

/// Returns freed memory to the system now.
pub(crate) fn purge() {
    // SAFETY: it may be called on any thread at any time.
    unsafe { mi_collect(true) }
}

/// Frees this thread's empty pages, trims the free ends of the others, and leaves those to any thread.
/// Otherwise each thread keeps a page of every size that it has ever used, and those fill the
/// resident memory bit by bit.
pub(crate) fn collect() {
    // Trimming would split huge pages, and gains little in a heap that is large enough for them.
    let should_trim = !huge_pages::are_in_use();
    // SAFETY: it may be called on any thread at any time, and changes no block that is in use.
    unsafe { evenkeel_release_pages(should_trim) }
}

/// Makes this thread take a page only to allocate from it, and never because it freed a block there.
/// The defrag thread would otherwise put its copies into the pages that it is emptying.
pub(crate) fn never_reclaim_on_free() {
    // SAFETY: it changes only this thread's state.
    unsafe { evenkeel_never_reclaim_on_free() }
}

/// Returns whether the allocator offers a page with so much of its capacity free to any thread.
pub(crate) fn is_reusable(free_bytes: usize, capacity_bytes: usize) -> bool {
    free_bytes > capacity_bytes / 32
}

/// Returns the size class of an allocation of `size` bytes. The classes go up by one word as far as
/// eight words, and then in four steps to each doubling.
#[inline]
pub(crate) fn block_bytes(size: usize) -> usize {
    let step = 1 << ((size | (4 * WORD)).ilog2() - 2);
    (size + step - 1) & !(step - 1)
}

/// Returns the size of the pages that hold blocks of this size, or `None` if each has a page to
/// itself. Pages are aligned to their size, except those of 4 MB. For these, an aligned stretch of
/// that size is a rougher guide to what is in use.
pub(crate) fn page_bytes(block_bytes: usize) -> Option<usize> {
    match block_bytes.div_ceil(1024) {
        ..=10 => Some(64 * 1024),
        11..=80 => Some(512 * 1024),
        81..=512 => Some(4096 * 1024),
        _ => None,
    }
}

/// Returns mimalloc's own report of its statistics.
pub(crate) fn report() -> Vec<u8> {
    unsafe extern "C" fn append(piece: *const c_char, text: *mut c_void) {
        // SAFETY: mimalloc passes a C string, and the pointer that it was given below.
        unsafe { (*text.cast::<Vec<u8>>()).extend(CStr::from_ptr(piece).to_bytes()) }
    }
    let mut text = Vec::new();
    // SAFETY: it calls `append` on this thread, and only until it returns.
    unsafe { mi_stats_print_out(append, (&raw mut text).cast()) }
    text
}

// SAFETY: mimalloc is thread-safe and never unwinds, and each call gives null or a block of the size
// and alignment that were asked for.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        let align = layout.align();
        // SAFETY: a layout's alignment is a power of two.
        unsafe {
            if align <= WORD { mi_malloc(size) } else { mi_malloc_aligned(size, align) }.cast()
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        let align = layout.align();
        // SAFETY: as for `alloc`.
        unsafe {
            if align <= WORD { mi_zalloc(size) } else { mi_zalloc_aligned(size, align) }.cast()
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let block = block.cast();
        let align = layout.align();
        // SAFETY: the caller's block came from this allocator, with that alignment.
        unsafe {
            if align <= WORD {
                mi_realloc(block, size)
            } else {
                mi_realloc_aligned(block, size, align)
            }
            .cast()
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller's block came from this allocator.
        unsafe { mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn block_sizes_are_the_allocators() {
        for size in 1..=64 * 1024 {
            // SAFETY: it only does arithmetic.
            assert_eq!(block_bytes(size), unsafe { mi_good_size(size) }, "{size}");
        }
    }

    #[test]
    fn collecting_leaves_the_blocks_in_use_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut live: Vec<(*mut u8, Layout, u8)> = Vec::new();
        for step in 0..40_000 {
            let is_growing = step / 2000 % 2 == 0;
            if live.is_empty() || random.u8(..10) < if is_growing { 8 } else { 2 } {
                let size = random.choice([8, 100, 3000, 20_000, 100_000]).unwrap();
                let layout = Layout::from_size_align(size, WORD).unwrap();
                let fill = random.u8(1..);
                // SAFETY: the size is not zero, and the block has that size.
                let block = unsafe { Allocator.alloc_zeroed(layout) };
                // SAFETY: as above.
                let bytes = unsafe { std::slice::from_raw_parts_mut(block, size) };
                assert!(bytes.iter().step_by(61).all(|&byte| byte == 0));
                bytes.fill(fill);
                live.push((block, layout, fill));
            } else {
                let (block, layout, fill) = live.swap_remove(random.usize(..live.len()));
                // SAFETY: it was allocated above, with this layout, and is not used again.
                unsafe {
                    let bytes = std::slice::from_raw_parts(block, layout.size());
                    assert!(bytes.iter().step_by(61).all(|&byte| byte == fill));
                    Allocator.dealloc(block, layout);
                }
            }
            if step % 50 == 0 {
                collect();
            }
        }
    }

    #[test]
    fn pages_below_4_mb_are_aligned_to_their_size() {
        for size in [64, 5000, 10_240, 10_241, 32_768, 81_920] {
            let bytes = block_bytes(size);
            let page = page_bytes(bytes).unwrap();
            let layout = Layout::from_size_align(size, WORD).unwrap();
            // SAFETY: the size is not zero.
            let allocate = |_| unsafe { Allocator.alloc(layout) };
            let blocks: Vec<_> = (0..3 * page / bytes).map(allocate).collect();
            for block in blocks {
                assert_eq!(block.addr() % page % bytes, 0, "{size}");
                // SAFETY: it was allocated above, with this layout.
                unsafe { Allocator.dealloc(block, layout) };
            }
        }
    }
}
