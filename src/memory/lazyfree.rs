//! Frees large values on a thread of its own, so that dropping one delays nobody.
//!
//! The queue needs no bound: all that waits in it was in memory already.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use super::allocator;

/// A value is worth handing over if it is made of more chunks or pages than this.
pub const HEAVY_CHUNKS: usize = 8;
const PURGE_INTERVAL: Duration = Duration::from_millis(100);

static PENDING_KEYS: AtomicU64 = AtomicU64::new(0);
static FREED_KEYS: AtomicU64 = AtomicU64::new(0);
/// Counts the starts and the ends of jobs, so it is odd during one.
static STEPS: AtomicU64 = AtomicU64::new(0);

static QUEUE: LazyLock<Sender<(Box<dyn Send>, u64)>> = LazyLock::new(|| {
    let (queue, jobs) = mpsc::channel();
    // Should the thread not start, sending fails and each sender frees for itself.
    let _ = std::thread::Builder::new().name("reaper".into()).spawn(move || {
        IS_REAPER.set(true);
        for (garbage, keys) in jobs {
            STEPS.fetch_add(1, Relaxed);
            drop(garbage);
            STEPS.fetch_add(1, Relaxed);
            FREED_KEYS.fetch_add(keys, Relaxed);
            PENDING_KEYS.fetch_sub(keys, Relaxed);
        }
    });
    let _ = std::thread::Builder::new().name("purger".into()).spawn(purge_after_long_jobs);
    queue
});

thread_local!(static IS_REAPER: Cell<bool> = const { Cell::new(false) });

/// Returning hundreds of megabytes takes tens of milliseconds, which must not fall to a worker.
fn purge_after_long_jobs() {
    let (mut last, mut was_long) = (0, false);
    loop {
        std::thread::sleep(PURGE_INTERVAL);
        let steps = STEPS.load(Relaxed);
        let is_long = steps == last && steps % 2 == 1;
        if is_long || was_long {
            allocator::purge();
        }
        (last, was_long) = (steps, is_long);
    }
}

/// For the `Drop` of a large structure, whose last owner may be any frozen view on any thread.
pub fn free(garbage: impl Send + 'static) {
    free_keys(garbage, 0);
}

/// The same for whole keys, which INFO counts.
pub fn free_keys(garbage: impl Send + 'static, keys: usize) {
    if !IS_REAPER.get() {
        PENDING_KEYS.fetch_add(keys as u64, Relaxed);
        let _ = QUEUE.send((Box::new(garbage), keys as u64));
    }
}

/// Blocks until all that was handed over so far is freed.
pub fn wait() {
    let (done, closed) = mpsc::channel::<()>();
    free(done);
    closed.iter().for_each(drop);
}

pub fn pending_keys() -> u64 {
    PENDING_KEYS.load(Relaxed)
}

pub fn freed_keys() -> u64 {
    FREED_KEYS.load(Relaxed)
}
