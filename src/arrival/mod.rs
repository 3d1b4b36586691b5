//! Keeps requests of different connections in the order in which they arrived, where that matters.
//!
//! Many clients send SUBSCRIBE on one connection and then, without waiting for its reply, PUBLISH on
//! another. In Redis that works, because one thread runs everything. Here two rules give the same:
//!
//! - A worker runs its connections in the order in which they became readable ([`Reader`]).
//! - A command that depends on other connections first lets the other workers catch up with what
//!   they have received ([`ArrivalOrder::catch_up`]). If they are idle, that costs one system call.
//!
//! Received input is either still in its socket, or has been read by a connection that has yet to run
//! it. A connection says so before it reads, and `catch_up` looks at the sockets before it looks at
//! the connections, so it cannot miss input that is passing from one to the other.

mod hangup;
mod reader;
mod unread;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use tokio::sync::{Notify, watch};

pub use self::hangup::has_hung_up;
pub use self::reader::Reader;
use self::unread::UnreadInput;
use crate::worker::let_ready_tasks_run;

/// How far each worker is with the input that has reached it.
pub struct ArrivalOrder {
    workers: Vec<Arc<Worker>>,
}

/// One worker's progress. A *round* is a look at all its sockets, and a turn for each that is ready.
#[repr(align(64))]
struct Worker {
    unread: UnreadInput,
    /// How many of its connections have input that they are about to read, or have yet to run.
    readers_with_input: AtomicUsize,
    /// The id of the [`Reader`] whose socket was the last to become readable.
    last_woken: AtomicUsize,
    round_wanted: Notify,
    rounds_started: AtomicU64,
    rounds_finished: watch::Sender<u64>,
}

impl ArrivalOrder {
    pub fn new(workers: usize) -> ArrivalOrder {
        let new_worker = |_| {
            Arc::new(Worker {
                unread: UnreadInput::new(),
                readers_with_input: AtomicUsize::new(0),
                last_woken: AtomicUsize::new(0),
                round_wanted: Notify::new(),
                rounds_started: AtomicU64::new(0),
                rounds_finished: watch::Sender::new(0),
            })
        };
        ArrivalOrder { workers: (0..workers).map(new_worker).collect() }
    }

    /// Returns a wait that ends once the workers, apart from `except`, have run what has reached them
    /// by now. It returns `None` if they already have.
    ///
    /// A request that itself has to wait counts as run, so two callers never wait for each other.
    pub fn catch_up(&self, except: Option<usize>) -> Option<impl Future<Output = ()> + use<>> {
        let mut others = Vec::new();
        for (number, worker) in self.workers.iter().enumerate() {
            if Some(number) != except {
                others.push(worker);
            }
        }
        let has_unread = UnreadInput::check_each(others.iter().map(|worker| &worker.unread));
        let mut rounds = Vec::new();
        for (worker, has_unread) in others.into_iter().zip(has_unread) {
            if has_unread || worker.readers_with_input.load(SeqCst) > 0 {
                rounds.push(worker.ask_for_round());
            }
        }
        if rounds.is_empty() {
            return None;
        }
        Some(async move {
            for round in rounds {
                round.await;
            }
        })
    }

    /// Runs the rounds that `catch_up` asks of a worker. It must be a task of that worker.
    pub async fn run_rounds(&self, worker: usize) {
        let worker = &self.workers[worker];
        loop {
            worker.round_wanted.notified().await;
            let round = worker.rounds_started.fetch_add(1, SeqCst) + 1;
            // The first wait ends after a look at the sockets, and the second after their turns.
            tokio::task::yield_now().await;
            let_ready_tasks_run().await;
            worker.rounds_finished.send_replace(round);
        }
    }
}

impl Worker {
    /// Returns a wait for the end of a round that has not started yet. All who ask share that round.
    fn ask_for_round(&self) -> impl Future<Output = ()> + use<> {
        let next = self.rounds_started.load(SeqCst) + 1;
        let mut finished = self.rounds_finished.subscribe();
        self.round_wanted.notify_one();
        async move {
            _ = finished.wait_for(|&round| round >= next).await;
        }
    }
}
