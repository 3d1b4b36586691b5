//! Keeps slow work from holding up a worker's other connections.

use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::{Handle, RuntimeFlavor};

use super::runtime::collect_when_due;

/// The pause between two attempts at a lock, for a thread that may sleep.
pub const RETRY_PAUSE: Duration = Duration::from_millis(1);
/// How long to wait for a spare thread to start. If the system refuses a thread, tokio reports
/// nothing and none ever starts.
const SPARE_TIMEOUT: Duration = Duration::from_secs(1);

/// The least time between two releases of a thread's pages after slow work.
const COLLECTION_INTERVAL: Duration = Duration::from_millis(10);

thread_local!(static HAS_BLOCKED: Cell<bool> = const { Cell::new(false) });

/// Runs `work` on this thread while a spare thread takes over the worker's other connections. On a
/// thread that is not a worker, it just runs `work`.
#[cold]
#[inline(never)]
pub fn block_in_place<R>(work: impl FnOnce() -> R) -> R {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => {
            HAS_BLOCKED.set(true);
            tokio::task::block_in_place(work)
        }
        _ => work(),
    }
}

/// Blocks in place only if the work is `slow`, since passing the worker to another thread costs
/// some microseconds.
#[inline(always)]
pub fn block_in_place_if<R>(slow: bool, work: impl FnOnce() -> R) -> R {
    if slow { block_in_place(work) } else { work() }
}

/// Runs a task that may block in place. A thread that has done so usually goes idle afterwards, so
/// it then releases its pages. Dozens of idle threads would otherwise keep several megabytes each.
pub async fn releasing_pages<T>(task: impl Future<Output = T>) -> T {
    let mut task = pin!(task);
    let poll = |cx: &mut Context| {
        let polled = task.as_mut().poll(cx);
        if HAS_BLOCKED.take() {
            collect_when_due(COLLECTION_INTERVAL);
        }
        polled
    };
    std::future::poll_fn(poll).await
}

/// Moves this task to the back of the worker's queue. Unlike `yield_now`, it does not wait for the
/// sockets to be polled.
pub async fn let_ready_tasks_run() {
    let mut has_waited = false;
    let wait_once = |cx: &mut Context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    };
    std::future::poll_fn(wait_once).await
}

/// Gives the worker, with its other connections, to a spare thread for good. This is for work that
/// finds out halfway that it is slow. This thread goes on with its own connection until that next
/// has to wait.
pub fn release_worker() {
    let (sender, has_run) = std::sync::mpsc::channel();
    // `block_in_place` takes the worker back unless the spare thread has started. A task that has
    // run proves that it has.
    block_in_place(|| {
        tokio::spawn(async move { sender.send(()) });
        _ = has_run.recv_timeout(SPARE_TIMEOUT);
    });
}
