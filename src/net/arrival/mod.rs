//! Keeps requests of different connections in the order in which they arrived, where that matters.
//!
//! Many clients send SUBSCRIBE on one connection and then, without waiting for its reply, PUBLISH on
//! another. In Redis that works, because one thread runs everything. Here two rules give the same:
//!
//! - A worker runs its connections in the order in which they became readable ([`OrderedReader`]).
//! - A command that depends on other connections first lets the other workers catch up with what
//!   they have received ([`ArrivalOrder::catch_up`]). If they are idle, that costs one system call.
//!
//! Received input is either still in its socket, or has been read by a connection that has yet to run
//! it. A connection says so before it reads, and `catch_up` looks at the sockets before it looks at
//! the connections, so it cannot miss input that is passing from one to the other.

mod hangup;
mod reader;
mod requests;
mod unread;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub use self::hangup::{has_hung_up, unsent_bytes};
pub use self::reader::OrderedReader;
use self::requests::{JobDone, JobRequests};
use self::unread::UnreadInput;
use crate::util::worker::let_ready_tasks_run;

/// Tracks how far each worker is with the input that has reached it.
pub struct ArrivalOrder {
    workers: Vec<Arc<WorkerInput>>,
}

/// One worker's progress.
#[repr(align(64))]
struct WorkerInput {
    unread: UnreadInput,
    /// How many of its connections have input that they are about to read, or have yet to run.
    readers_with_input: AtomicUsize,
    /// The id of the [`OrderedReader`] whose socket was the last to become readable.
    last_woken: AtomicUsize,
    /// The requests that it poll all its sockets, and give each ready connection a turn. That is
    /// one round.
    rounds: JobRequests,
    /// The requests of its own connections to wait for the other workers.
    catch_ups: JobRequests,
}

impl ArrivalOrder {
    pub fn new(workers: usize) -> ArrivalOrder {
        let new_worker = |_| {
            Arc::new(WorkerInput {
                unread: UnreadInput::new(),
                readers_with_input: AtomicUsize::new(0),
                last_woken: AtomicUsize::new(0),
                rounds: JobRequests::default(),
                catch_ups: JobRequests::default(),
            })
        };
        ArrivalOrder { workers: (0..workers).map(new_worker).collect() }
    }

    /// Returns a wait that ends once the other workers have run what has reached them by now, or `None`
    /// if they already have. The caller is a connection of worker `own`.
    ///
    /// A request that itself has to wait counts as run, so two callers never wait for each other.
    pub fn catch_up(&self, own: usize) -> Option<JobDone> {
        if self.workers.len() == 1 {
            return None;
        }
        // Connections that are ready together share one check of the other workers.
        let worker = &self.workers[own];
        let is_alone = worker.readers_with_input.load(Relaxed) <= 1 && worker.catch_ups.is_empty();
        if is_alone && self.find_behind(own).is_empty() {
            return None;
        }
        Some(worker.catch_ups.add())
    }

    /// Returns a wait that ends once this worker has run what has reached it by now.
    pub fn round_of(&self, worker: usize) -> JobDone {
        self.workers[worker].rounds.add()
    }

    /// Answers the requests for a worker's rounds. It must be a task of that worker.
    pub async fn run_rounds(&self, own: usize) {
        let rounds = &self.workers[own].rounds;
        loop {
            rounds.arrived().await;
            let batch = rounds.take();
            // This returns only after the runtime has polled the sockets.
            tokio::task::yield_now().await;
            // Their connections need two turns, since the last of them may give up its first.
            let_ready_tasks_run().await;
            let_ready_tasks_run().await;
            drop(batch);
        }
    }

    /// Waits for the other workers on behalf of a worker's connections. It must be a task of that worker.
    pub async fn run_catch_ups(&self, own: usize) {
        let catch_ups = &self.workers[own].catch_ups;
        loop {
            catch_ups.arrived().await;
            let_ready_tasks_run().await;
            let batch = catch_ups.take();
            let behind = self.find_behind(own);
            let rounds: Vec<_> = behind.iter().map(|worker| worker.rounds.add()).collect();
            for round in rounds {
                round.await;
            }
            drop(batch);
        }
    }

    /// Returns the workers, apart from `own`, that may have input which they have not run.
    fn find_behind(&self, own: usize) -> Vec<&WorkerInput> {
        let mut others: Vec<&WorkerInput> = self.workers.iter().map(|worker| &**worker).collect();
        others.remove(own);
        let has_unread = UnreadInput::check_each(others.iter().map(|worker| &worker.unread));
        let mut behind = Vec::new();
        for (worker, has_unread) in others.into_iter().zip(has_unread) {
            if has_unread || worker.readers_with_input.load(SeqCst) > 0 {
                behind.push(worker);
            }
        }
        behind
    }
}
