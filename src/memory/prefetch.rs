//! Software prefetching: of single cache lines, and along chains of pointers.
#![allow(unsafe_code)]

const LINE_BYTES: usize = 64;
/// The most lines to prefetch in a row. The hardware prefetcher finds the rest of a longer run.
const MAX_LINES: usize = 8;
const PAGE_BYTES: usize = 4096;
const MAX_PAGES: usize = 8;

/// One round of a walk along a chain of pointers, which never waits for memory.
///
/// The same walk is repeated in each round. It passes the hops that earlier rounds have loaded,
/// starts loading the next one, and stops there. The walks for other keys run between its rounds,
/// so their cache misses overlap.
pub struct Prefetcher {
    /// The number of hops ahead that earlier rounds have loaded.
    loaded_hops: usize,
    needs_another_round: bool,
    /// Whether the command will write, and so also needs the reference counts.
    pub is_write: bool,
}

impl Prefetcher {
    #[inline]
    pub fn new(round: usize, is_write: bool) -> Prefetcher {
        Prefetcher { loaded_hops: round, needs_another_round: false, is_write }
    }

    /// Takes one hop. Returns `Some` if an earlier round has loaded it. Otherwise calls `load` and
    /// returns `None`, so that `?` ends the walk.
    #[inline]
    pub fn hop(&mut self, load: impl FnOnce()) -> Option<()> {
        if self.loaded_hops == 0 {
            load();
            self.needs_another_round = true;
            return None;
        }
        self.loaded_hops -= 1;
        Some(())
    }

    /// Takes one hop that loads all of `next`, and returns `next` if it is loaded already.
    #[inline]
    pub fn hop_to<'a, T>(&mut self, next: &'a T) -> Option<&'a T> {
        self.hop(|| prefetch_all(next))?;
        Some(next)
    }

    /// Returns whether the walk stopped at a hop, so that another round would get further.
    #[inline]
    pub fn needs_another_round(&self) -> bool {
        self.needs_another_round
    }
}

/// Prefetches every cache line of `value`.
#[inline]
pub fn prefetch_all<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for line in 0..size_of::<T>().div_ceil(LINE_BYTES) {
        prefetch(start.wrapping_add(line * LINE_BYTES));
    }
    prefetch(start.wrapping_add(size_of::<T>() - 1));
}

/// Prefetches the start of each of the first few pages, if there are several. The hardware
/// prefetcher does not cross a page boundary.
#[inline]
pub fn prefetch_pages(bytes: &[u8]) {
    if bytes.len() > PAGE_BYTES {
        bytes.chunks(PAGE_BYTES).take(MAX_PAGES).for_each(prefetch_lines);
    }
}

/// Prefetches the first few cache lines of `items`, and the last one.
#[inline]
pub fn prefetch_lines<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    let bytes = size_of_val(items);
    for line in 0..bytes.div_ceil(LINE_BYTES).min(MAX_LINES) {
        prefetch(start.wrapping_add(line * LINE_BYTES));
    }
    prefetch(start.wrapping_add(bytes).wrapping_sub(1));
}

/// Prefetches the cache line at `address`, which need not be valid.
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
