//! The global allocator, which is mimalloc.
//!
//! Its aligned functions are called only when word alignment is not enough. They add the alignment
//! to most sizes, which would put a key into the next size class.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_char, c_void};

// These come from the copy that `build.rs` compiles. Using `libmimalloc_sys` would link a second one.
unsafe extern "C" {
    fn mi_malloc(size: usize) -> *mut c_void;
    fn mi_zalloc(size: usize) -> *mut c_void;
    fn mi_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn mi_malloc_aligned(size: usize, align: usize) -> *mut c_void;
    fn mi_zalloc_aligned(size: usize, align: usize) -> *mut c_void;
    fn mi_realloc_aligned(block: *mut c_void, size: usize, align: usize) -> *mut c_void;
    fn mi_free(block: *mut c_void);
    fn mi_collect(force: bool);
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

/// Returns freed memory to the system now. Otherwise some thread may have to do that later, in the
/// middle of an allocation.
pub(crate) fn purge() {
    // SAFETY: it may be called on any thread at any time.
    unsafe { mi_collect(true) }
}

/// Releases this thread's pages whose blocks other threads have freed.
pub(crate) fn collect() {
    // SAFETY: it may be called on any thread at any time.
    unsafe { mi_collect(false) }
}

/// Returns the size class of an allocation of `size` bytes. The classes go up by one word as far as
/// eight words, and then in four steps to each doubling.
#[inline]
pub(crate) fn block_bytes(size: usize) -> usize {
    let step = 1 << ((size | (4 * WORD)).ilog2() - 2);
    (size + step - 1) & !(step - 1)
}

/// Returns the size, which is also the alignment, of the pages that hold blocks of this size.
/// Returns `None` for large blocks.
pub(crate) fn page_bytes(block_bytes: usize) -> Option<usize> {
    match block_bytes.div_ceil(1024) {
        ..=10 => Some(64 * 1024),
        11..=80 => Some(512 * 1024),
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
}
