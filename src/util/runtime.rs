//! Threads that run a tokio runtime of their own, and a runtime for threads that have none.

use std::cell::Cell;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::runtime::{Builder, Runtime};

use crate::memory::allocator;

/// The least time between two releases of the pages of a thread that idles.
pub(super) const COLLECTION_INTERVAL: Duration = Duration::from_secs(1);

/// Returns a builder of a single-threaded runtime that releases its thread's free pages when it idles.
pub fn builder() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.on_thread_park(|| collect_when_due(COLLECTION_INTERVAL));
    builder
}

/// Starts a thread that runs `work` on a runtime of its own.
///
/// The thread starts before the runtime is built. Otherwise a failure to start it would drop the
/// runtime here, and tokio panics at that inside another runtime.
pub fn spawn(
    thread: thread::Builder,
    work: impl AsyncFnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let (sender, receiver) = mpsc::channel::<Runtime>();
    let handle = thread.spawn(move || {
        if let Ok(runtime) = receiver.recv() {
            runtime.block_on(work());
        }
    })?;
    _ = sender.send(builder().enable_all().build()?);
    Ok(handle)
}

/// A runtime that is driven only by the threads that wait in `block_on`, of which there may be several.
/// Unlike a plain [`Runtime`], it may be dropped inside another runtime.
pub struct OnDemandRuntime(Option<Runtime>);

impl OnDemandRuntime {
    pub fn new() -> io::Result<OnDemandRuntime> {
        Ok(OnDemandRuntime(Some(Builder::new_current_thread().enable_all().build()?)))
    }

    pub fn block_on<F: Future>(&self, work: F) -> F::Output {
        self.0.as_ref().expect("only `drop` takes the runtime").block_on(work)
    }
}

impl Drop for OnDemandRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Releases this thread's pages, at most once in `interval`. By itself the allocator does so only
/// after a number of allocations, so a thread that has gone quiet would keep all that its last burst took.
pub(super) fn collect_when_due(interval: Duration) {
    thread_local!(static LAST: Cell<Option<Instant>> = const { Cell::new(None) });
    if LAST.get().is_none_or(|last| last.elapsed() >= interval) {
        LAST.set(Some(Instant::now()));
        allocator::collect();
    }
}
