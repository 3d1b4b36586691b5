//! Threads that run a tokio runtime of their own.

use std::sync::mpsc;
use std::{io, thread};

use tokio::runtime::{Builder, Runtime};

/// The thread comes first. If it could not start, a runtime made for it would be dropped here, and
/// tokio panics at that inside another runtime.
pub fn spawn(
    thread: thread::Builder,
    work: impl FnOnce(Runtime) + Send + 'static,
) -> io::Result<()> {
    let (sender, runtime) = mpsc::channel();
    thread.spawn(move || runtime.recv().map(work))?;
    _ = sender.send(Builder::new_current_thread().enable_all().build()?);
    Ok(())
}
