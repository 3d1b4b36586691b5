//! Frees large values on a thread of its own, so that deleting one delays nobody.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};

/// The queue needs no bound: all that waits in it was in memory already.
pub struct Reaper {
    queue: Sender<Job>,
    counts: Arc<Counts>,
}

enum Job {
    Free { garbage: Box<dyn Send>, keys: u64 },
    Report(Sender<()>),
}

#[derive(Default)]
struct Counts {
    pending: AtomicU64,
    freed: AtomicU64,
}

impl Reaper {
    /// The thread ends when the reaper is dropped.
    pub fn start() -> std::io::Result<Reaper> {
        let (queue, jobs) = mpsc::channel();
        let reaper = Reaper { queue, counts: Arc::default() };
        let counts = reaper.counts.clone();
        std::thread::Builder::new().name("reaper".into()).spawn(move || {
            for job in jobs {
                match job {
                    Job::Free { garbage, keys } => {
                        drop(garbage);
                        counts.freed.fetch_add(keys, Relaxed);
                        counts.pending.fetch_sub(keys, Relaxed);
                    }
                    Job::Report(done) => drop(done),
                }
            }
        })?;
        Ok(reaper)
    }

    pub fn free(&self, garbage: impl Send + 'static, keys: usize) {
        self.counts.pending.fetch_add(keys as u64, Relaxed);
        self.send(Job::Free { garbage: Box::new(garbage), keys: keys as u64 });
    }

    /// Blocks until all that was handed over so far is freed.
    pub fn wait(&self) {
        let (done, closed) = mpsc::channel();
        self.send(Job::Report(done));
        closed.iter().for_each(drop);
    }

    pub fn pending_keys(&self) -> u64 {
        self.counts.pending.load(Relaxed)
    }

    pub fn freed_keys(&self) -> u64 {
        self.counts.freed.load(Relaxed)
    }

    fn send(&self, job: Job) {
        assert!(self.queue.send(job).is_ok(), "the reaper's thread is gone");
    }
}
