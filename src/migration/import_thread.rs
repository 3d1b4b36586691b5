//! The one thread on which all of a node's imports run.
//!
//! Applying keeps a thread busy and may wait for locks, so it cannot run on a worker. More threads
//! would gain little, since imports take turns at the feed's replay lock.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};

use crate::util::runtime;
use crate::util::threads::LUA_STACK_BYTES;

/// A function that starts a task on the thread.
type Job = Box<dyn FnOnce() -> Pin<Box<dyn Future<Output = ()>>> + Send>;

/// A thread that exists only while it has work.
#[derive(Default)]
pub struct ImportThread {
    jobs: Mutex<Weak<mpsc::UnboundedSender<Job>>>,
}

impl ImportThread {
    /// Runs `work` on the thread, beside its other work. Dropping the future cancels it.
    pub async fn run(
        &self,
        work: impl AsyncFnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (mut sender, outcome) = oneshot::channel();
        let job: Job = Box::new(move || {
            Box::pin(async move {
                tokio::select! {
                    outcome = work() => drop(sender.send(outcome)),
                    () = sender.closed() => {}
                }
            })
        });
        let jobs = self.start()?;
        _ = jobs.send(job);
        outcome.await.map_err(io::Error::other)?
    }

    /// Starts the thread unless it is running. It runs for as long as the result is kept.
    fn start(&self) -> io::Result<Arc<mpsc::UnboundedSender<Job>>> {
        let mut shared = self.jobs.lock();
        if let Some(jobs) = shared.upgrade() {
            return Ok(jobs);
        }
        let (jobs, mut queue) = mpsc::unbounded_channel::<Job>();
        // An import compiles the source's scripts.
        let thread = std::thread::Builder::new().name("import".into()).stack_size(LUA_STACK_BYTES);
        runtime::spawn(thread, async move || {
            let start_jobs = async {
                while let Some(job) = queue.recv().await {
                    spawn_local(job());
                }
            };
            LocalSet::new().run_until(start_jobs).await;
        })?;
        let jobs = Arc::new(jobs);
        *shared = Arc::downgrade(&jobs);
        Ok(jobs)
    }
}
