//! One connection's part in keeping the order of arrival.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use super::{ArrivalOrder, WorkerInput};

/// Wraps a connection's reads, so that its worker knows when it has input.
///
/// tokio runs the task that it woke last before all the others, and has no stable way to turn that
/// off. So the connection that became readable last gives up one turn, which puts it back in its place.
pub struct OrderedReader {
    state: Arc<ReaderState>,
    /// The waker that the socket is given in place of the task's own, so that a wake-up is counted.
    waker: Waker,
}

/// What a reader shares with its waker.
struct ReaderState {
    worker: Arc<WorkerInput>,
    task: Waker,
    /// Whether it is counted in the worker's `readers_with_input`.
    has_input: AtomicBool,
}

impl OrderedReader {
    /// Registers the socket of the current task's connection with its worker.
    pub async fn new(
        order: &ArrivalOrder,
        worker: usize,
        socket: BorrowedFd<'_>,
    ) -> io::Result<OrderedReader> {
        let worker = order.workers[worker].clone();
        worker.unread.add(socket)?;
        let task = std::future::poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let state = Arc::new(ReaderState { worker, task, has_input: AtomicBool::new(false) });
        Ok(OrderedReader { waker: state.clone().into(), state })
    }

    /// Calls `read` once it is this connection's turn. If that is ready, `finish` must follow.
    #[inline]
    pub fn poll_read<T>(&self, read: impl FnOnce(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        let ReaderState { worker, task, .. } = &*self.state;
        if worker.last_woken.load(Relaxed) == self.state.id() {
            worker.last_woken.store(0, Relaxed);
            if worker.readers_with_input.load(Relaxed) > 1 {
                task.wake_by_ref();
                return Poll::Pending;
            }
        }
        self.state.note_input();
        let polled = read(&mut Context::from_waker(&self.waker));
        if polled.is_pending() {
            self.finish();
        }
        polled
    }

    /// Says that the connection has run what it read, as far as it can for now.
    #[inline]
    pub fn finish(&self) {
        self.state.forget_input();
    }
}

impl ReaderState {
    /// Returns a number that is not 0, and that no other connection has at the same time.
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn note_input(&self) {
        if !self.has_input.swap(true, Relaxed) {
            self.worker.readers_with_input.fetch_add(1, SeqCst);
        }
    }

    fn forget_input(&self) {
        if self.has_input.swap(false, Relaxed) {
            self.worker.readers_with_input.fetch_sub(1, SeqCst);
        }
    }
}

impl Wake for ReaderState {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.note_input();
        self.worker.last_woken.store(self.id(), Relaxed);
        self.task.wake_by_ref();
    }
}

impl Drop for ReaderState {
    fn drop(&mut self) {
        self.forget_input();
    }
}
