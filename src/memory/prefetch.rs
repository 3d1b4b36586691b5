//! Asks the processor to start loading cache lines, and follows pointers that way.
#![allow(unsafe_code)]

const LINE_BYTES: usize = 64;
/// The processor finds the rest of a longer run by itself.
const MOST_LINES: usize = 8;
const PAGE_BYTES: usize = 4096;
const MOST_PAGES: usize = 8;

/// Walks a chain of pointers without waiting for memory.
///
/// The same walk is made once in each round. It passes the hops that earlier rounds have loaded,
/// starts loading the next, and stops there. Meanwhile other walks do the same.
pub struct Prefetcher {
    loaded_hops: usize,
    is_under_way: bool,
    pub is_for_a_write: bool,
}

impl Prefetcher {
    #[inline]
    pub fn new(round: usize, is_for_a_write: bool) -> Prefetcher {
        Prefetcher { loaded_hops: round, is_under_way: false, is_for_a_write }
    }

    /// Passes if an earlier round has called `load`, and else calls it.
    #[inline]
    pub fn hop(&mut self, load: impl FnOnce()) -> Option<()> {
        if self.loaded_hops == 0 {
            load();
            self.is_under_way = true;
            return None;
        }
        self.loaded_hops -= 1;
        Some(())
    }

    #[inline]
    pub fn hop_to<'a, T>(&mut self, next: &'a T) -> Option<&'a T> {
        self.hop(|| prefetch_all(next)).map(|()| next)
    }

    /// Whether it stopped at a hop, so that another round would get further.
    #[inline]
    pub fn is_under_way(&self) -> bool {
        self.is_under_way
    }
}

#[inline]
pub fn prefetch_all<T>(thing: &T) {
    let start = std::ptr::from_ref(thing).cast::<u8>();
    for line in 0..size_of::<T>().div_ceil(LINE_BYTES) {
        prefetch(start.wrapping_add(line * LINE_BYTES));
    }
    prefetch(start.wrapping_add(size_of::<T>() - 1));
}

/// The start of each page, if there are several, since the processor looks ahead only within one.
#[inline]
pub fn prefetch_pages(bytes: &[u8]) {
    if bytes.len() > PAGE_BYTES {
        bytes.chunks(PAGE_BYTES).take(MOST_PAGES).for_each(prefetch_lines);
    }
}

/// The first few lines, and the last.
#[inline]
pub fn prefetch_lines<T>(items: &[T]) {
    let (start, bytes) = (items.as_ptr().cast::<u8>(), size_of_val(items));
    for line in 0..bytes.div_ceil(LINE_BYTES).min(MOST_LINES) {
        prefetch(start.wrapping_add(line * LINE_BYTES));
    }
    prefetch(start.wrapping_add(bytes).wrapping_sub(1));
}

#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that cannot fault, and every x86-64 has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that cannot fault.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
