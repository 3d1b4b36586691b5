//! How slow work stays out of the way of a worker's other connections.

use std::time::Duration;

use tokio::runtime::{Handle, RuntimeFlavor};

/// Between two attempts at a lock, for a thread that may sleep.
pub const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// Runs `work` on this thread while a spare thread takes over the worker's other connections.
/// Off a worker, it just runs `work`.
pub fn step_aside<R>(work: impl FnOnce() -> R) -> R {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// Steps aside only for work that is `slow`, since the hand-over costs some microseconds.
pub fn step_aside_if<R>(slow: bool, work: impl FnOnce() -> R) -> R {
    if slow { step_aside(work) } else { work() }
}

/// Gives the worker's other connections to a spare thread for good, for work that finds out halfway
/// that it is slow. This thread goes on with its own connection until that next has to wait.
pub fn hand_over() {
    let (has_run, wait) = std::sync::mpsc::channel();
    // `step_aside` takes the worker back unless the spare has begun, which a finished task proves.
    step_aside(|| {
        tokio::spawn(async move { has_run.send(()) });
        wait.recv().ok();
    });
}
