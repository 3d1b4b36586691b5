//! mimalloc, asked for an alignment only when a word's is not enough.
//!
//! Its aligned calls add the alignment to most sizes, which puts a key into the next size class.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys::{
    mi_collect, mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned, mi_zalloc,
    mi_zalloc_aligned,
};

/// Every block has this alignment.
const WORD: usize = size_of::<usize>();

pub struct Allocator;

/// Returns freed memory to the system now. Otherwise any thread that allocates may have to, later.
pub(crate) fn purge() {
    // SAFETY: it may be called on any thread at any time.
    unsafe { mi_collect(true) }
}

// SAFETY: mimalloc is thread-safe and never unwinds, and each call gives null or a block of the size
// and alignment that were asked for.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: a layout's alignment is a power of two.
        unsafe {
            if align <= WORD { mi_malloc(size) } else { mi_malloc_aligned(size, align) }.cast()
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: as for `alloc`.
        unsafe {
            if align <= WORD { mi_zalloc(size) } else { mi_zalloc_aligned(size, align) }.cast()
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (block, align) = (block.cast(), layout.align());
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
