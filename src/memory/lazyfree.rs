//! Lazy freeing: large values are freed on a thread of their own, so that dropping one delays nobody.
//!
//! Like the allocator, that thread belongs to the process, since a value's last owner may be any frozen
//! view on any thread. All that waits in its queue was in memory already, and writes that would add
//! to it faster than it is freed are slowed by the throttle on resident memory.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock};
use std::thread::Builder;

/// A value is worth freeing lazily if it is made of more chunks or pages than this.
pub const HEAVY_CHUNKS: usize = 8;

type Garbage = Box<dyn Send>;

static QUEUE: LazyLock<Sender<Garbage>> = LazyLock::new(|| {
    let (queue, jobs) = mpsc::channel();
    // Should the thread not start, sending fails and each sender frees for itself.
    _ = Builder::new().name("lazyfree".into()).spawn(move || free_all(jobs));
    queue
});

thread_local!(static IS_LAZYFREE_THREAD: Cell<bool> = const { Cell::new(false) });

/// Frees `garbage` in the background. On the lazyfree thread itself, it is dropped at once.
pub fn free(garbage: impl Send + 'static) {
    if !IS_LAZYFREE_THREAD.get() {
        _ = QUEUE.send(Box::new(garbage));
    }
}

/// Blocks until all that has been queued so far is freed.
pub fn wait() {
    let (done, closed) = mpsc::channel::<()>();
    free(done);
    _ = closed.recv();
}

/// One node's counts of the keys that it frees lazily, for INFO.
#[derive(Default)]
pub struct LazyFreeCounts {
    pending_keys: AtomicU64,
    freed_keys: AtomicU64,
}

/// Counts keys as freed when it is dropped.
struct Freed {
    counts: Arc<LazyFreeCounts>,
    keys: u64,
}

impl LazyFreeCounts {
    /// Frees `garbage`, which is so many whole keys, in the background.
    pub fn free_keys(self: &Arc<Self>, garbage: impl Send + 'static, keys: usize) {
        let keys = keys as u64;
        self.pending_keys.fetch_add(keys, Relaxed);
        // A tuple is dropped in order.
        free((garbage, Freed { counts: self.clone(), keys }));
    }

    pub fn pending_keys(&self) -> u64 {
        self.pending_keys.load(Relaxed)
    }

    pub fn freed_keys(&self) -> u64 {
        self.freed_keys.load(Relaxed)
    }
}

impl Drop for Freed {
    fn drop(&mut self) {
        self.counts.freed_keys.fetch_add(self.keys, Relaxed);
        self.counts.pending_keys.fetch_sub(self.keys, Relaxed);
    }
}

fn free_all(jobs: Receiver<Garbage>) {
    IS_LAZYFREE_THREAD.set(true);
    for garbage in jobs {
        drop(garbage);
    }
}
