//! Striped state: each thread writes to its own cache line, so that threads do not slow each other.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The number of stripes. If there are more threads, they share stripes.
pub const STRIPES: usize = 32;

/// A value that is aligned to a cache line, to prevent false sharing.
#[derive(Default)]
#[repr(align(64))]
pub struct CacheLine<T>(pub T);

/// Returns the index of this thread's stripe.
#[inline]
pub fn stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.with(|index| *index)
}
