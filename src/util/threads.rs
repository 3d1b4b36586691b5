//! Background threads that end when their owner is dropped.

use std::io;
use std::sync::{Arc, OnceLock};
use std::thread::{self, Builder, JoinHandle, Thread};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::runtime;

/// Lua nests up to 200 C calls, some with 8 KB of buffer. Only what is used takes memory.
pub const LUA_STACK_BYTES: usize = 16 << 20;

/// A set of threads. Dropping it tells them to stop, and waits until they have.
#[derive(Default)]
pub struct Threads {
    stop: Arc<StopSignal>,
    handles: Mutex<Vec<JoinHandle<()>>>,
}

/// Tells a thread that it is to end.
#[derive(Default)]
pub struct StopSignal {
    is_set: Mutex<bool>,
    for_sleepers: Condvar,
    for_tasks: watch::Sender<bool>,
}

/// Lets other threads end the sleep of one thread of a [`Threads`].
#[derive(Default)]
pub struct Wakeup(OnceLock<Thread>);

impl Threads {
    /// Starts a thread whose `work` returns once the signal is set.
    pub fn spawn(
        &self,
        name: &str,
        work: impl FnOnce(&StopSignal) + Send + 'static,
    ) -> io::Result<()> {
        let stop = self.stop.clone();
        let handle = Builder::new().name(name.into()).spawn(move || work(&stop))?;
        self.handles.lock().push(handle);
        Ok(())
    }

    /// Starts a thread with a runtime of its own, on which `work` runs until the signal is set. Its
    /// stack has room for Lua.
    pub fn spawn_async(
        &self,
        name: &str,
        work: impl AsyncFnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let stop = self.stop.clone();
        let thread = Builder::new().name(name.into()).stack_size(LUA_STACK_BYTES);
        let handle = runtime::spawn(thread, async move || {
            stop.interrupt(work()).await;
        })?;
        self.handles.lock().push(handle);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        *self.stop.is_set.lock() = true;
        self.stop.for_sleepers.notify_all();
        self.stop.for_tasks.send_replace(true);
        for handle in self.handles.get_mut().drain(..) {
            handle.thread().unpark();
            // A panic has been reported where it happened.
            _ = handle.join();
        }
    }
}

impl StopSignal {
    /// Returns the outcome of `work`, unless the signal is set first.
    pub async fn interrupt<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut is_set = self.for_tasks.subscribe();
        tokio::select! {
            outcome = work => Some(outcome),
            _ = is_set.wait_for(|&is_set| is_set) => None,
        }
    }

    pub fn is_set(&self) -> bool {
        *self.is_set.lock()
    }

    /// Sleeps for `duration`, or until the signal is set. Returns whether the thread is to go on.
    pub fn sleep(&self, duration: Duration) -> bool {
        runtime::collect_when_due(runtime::COLLECTION_INTERVAL);
        let mut is_set = self.is_set.lock();
        self.for_sleepers.wait_while_for(&mut is_set, |is_set| !*is_set, duration);
        !*is_set
    }
}

impl Wakeup {
    /// Sleeps as [`StopSignal::sleep`] does, or until `wake` is called. It must always be called by
    /// the same thread.
    pub fn sleep(&self, stop: &StopSignal, duration: Duration) -> bool {
        self.0.get_or_init(thread::current);
        if stop.is_set() {
            return false;
        }
        runtime::collect_when_due(runtime::COLLECTION_INTERVAL);
        thread::park_timeout(duration);
        !stop.is_set()
    }

    /// Ends the thread's sleep, or else its next one.
    pub fn wake(&self) {
        if let Some(thread) = self.0.get() {
            thread.unpark();
        }
    }
}
