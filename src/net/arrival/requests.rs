//! A queue of requests for the same job, which one task does for all of them at once.

use std::pin::Pin;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

/// The requests that wait for the job's next run.
#[derive(Default)]
pub struct JobRequests {
    waiting: Mutex<Vec<oneshot::Sender<()>>>,
    arrived: Notify,
}

/// A future that ends once the job has been done from its start, after the request was made.
pub struct JobDone(oneshot::Receiver<()>);

impl JobRequests {
    /// Adds a request, and returns the wait for it.
    pub fn add(&self) -> JobDone {
        let (sender, receiver) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        waiting.push(sender);
        let is_first = waiting.len() == 1;
        drop(waiting);
        if is_first {
            self.arrived.notify_one();
        }
        JobDone(receiver)
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    /// Waits until there is a request to take.
    pub async fn arrived(&self) {
        self.arrived.notified().await;
    }

    /// Takes the requests so far. Their waits end when the result is dropped.
    pub fn take(&self) -> Vec<oneshot::Sender<()>> {
        std::mem::take(&mut *self.waiting.lock())
    }
}

impl Future for JobDone {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}
