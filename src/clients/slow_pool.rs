//! The limits on the threads and the memory that slow commands and large requests take.
//!
//! Slow work keeps the thread that it is on, and a spare thread takes over its worker
//! (`util/worker.rs`). So bounding the threads is a matter of permits, for which requests queue.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::memory::system;
use crate::resp::{Error, Result, WaitReason};

/// The number of scripts, transactions and commands on many slots that one worker may have running
/// on spare threads.
pub const SPARE_THREADS_PER_WORKER: usize = 12;
/// The pool is divided into this many shares. A command takes shares for its thread or for its
/// memory, whichever are more, so one queue enforces both limits.
const SHARES: u32 = 1 << 12;

/// The permits for slow work.
pub struct SlowPool {
    threads: u32,
    shares: Arc<Semaphore>,
    spare_threads: Vec<Arc<Semaphore>>,
    /// The shares of a second budget of the same size, for large requests that have yet to run.
    input_shares: Arc<Semaphore>,
    /// The smaller of those requests have a quarter more to themselves, so that they never queue
    /// behind huge ones.
    small_input_shares: Arc<Semaphore>,
    /// Held by a slow command that needs much memory and cannot queue for it.
    unqueued: Mutex<()>,
}

/// The right to do some slow work, which ends when it is dropped.
pub struct Permit {
    _shares: OwnedSemaphorePermit,
    /// The wait that it ends.
    pub reason: WaitReason,
}

impl Permit {
    /// Returns the memory that it grants.
    pub fn bytes(&self) -> usize {
        match self.reason {
            WaitReason::SlowPool { scratch_bytes } => scratch_bytes,
            WaitReason::LargeInput { bytes } => bytes,
            _ => 0,
        }
    }

    /// Returns whether it will do for a request that needs `bytes`.
    pub fn covers(&self, bytes: usize) -> bool {
        self.reason != WaitReason::SpareThread && is_enough(self.bytes(), bytes)
    }
}

impl SlowPool {
    pub fn new(workers: usize) -> SlowPool {
        let spare_threads = |_| Arc::new(Semaphore::new(SPARE_THREADS_PER_WORKER));
        SlowPool {
            threads: SlowPool::threads(workers) as u32,
            shares: Arc::new(Semaphore::new(SHARES as usize)),
            spare_threads: (0..workers).map(spare_threads).collect(),
            input_shares: Arc::new(Semaphore::new(SHARES as usize)),
            small_input_shares: Arc::new(Semaphore::new(SHARES as usize / 4)),
            unqueued: Mutex::new(()),
        }
    }

    /// Returns how many slow commands run at once.
    pub fn threads(workers: usize) -> usize {
        workers.max(4)
    }

    /// Returns a permit for `SpareThread`, `SlowPool` or `LargeInput`, or fails with that reason to wait.
    /// `budget_bytes` is the scratch memory of all slow commands together.
    pub fn try_acquire(
        &self,
        reason: WaitReason,
        worker: usize,
        budget_bytes: usize,
    ) -> Result<Permit> {
        let (semaphore, count) = self.demand(reason, worker, budget_bytes);
        match semaphore.try_acquire_many_owned(count) {
            Ok(shares) => Ok(Permit { _shares: shares, reason }),
            Err(_) => Err(Error::Wait(reason)),
        }
    }

    /// Waits in line for the permit that `try_acquire` has refused.
    pub fn acquire(
        &self,
        reason: WaitReason,
        worker: usize,
        budget_bytes: usize,
    ) -> impl Future<Output = Permit> + use<> {
        let (semaphore, count) = self.demand(reason, worker, budget_bytes);
        async move {
            let shares = semaphore.acquire_many_owned(count).await.expect("it is never closed");
            Permit { _shares: shares, reason }
        }
    }

    /// Makes the slow commands of transactions and scripts run one at a time, if they need more
    /// than a thread's share of the budget. They hold locks, so they cannot queue for a permit. It
    /// blocks, and the guard's holder must wait for no slot.
    pub fn run_alone_if_large(
        &self,
        scratch_bytes: usize,
        budget_bytes: usize,
    ) -> Option<MutexGuard<'_, ()>> {
        if scratch_bytes <= budget_bytes / self.threads as usize {
            return None;
        }
        Some(self.unqueued.lock())
    }

    /// Returns the semaphore to wait at, and how many of its permits to take. A command that needs
    /// more than the whole budget takes all, and so runs alone.
    fn demand(
        &self,
        reason: WaitReason,
        worker: usize,
        budget_bytes: usize,
    ) -> (Arc<Semaphore>, u32) {
        let shares_for = |bytes: usize| {
            (bytes / (budget_bytes / SHARES as usize).max(1)).min(SHARES as usize) as u32
        };
        match reason {
            WaitReason::SlowPool { scratch_bytes } => {
                let for_thread = (SHARES / self.threads).max(1);
                (self.shares.clone(), shares_for(scratch_bytes).max(for_thread))
            }
            WaitReason::LargeInput { bytes } if shares_for(bytes) <= SHARES / 32 => {
                (self.small_input_shares.clone(), shares_for(bytes))
            }
            // One huge request does not keep all others from being read.
            WaitReason::LargeInput { bytes } => {
                (self.input_shares.clone(), shares_for(bytes).min(SHARES / 4))
            }
            _ => (self.spare_threads[worker].clone(), 1),
        }
    }
}

/// Returns whether `reserved_bytes` will do for a command that needs `scratch_bytes`. Half will,
/// since a value may grow while its request waits, which must not send it back time and again.
pub fn is_enough(reserved_bytes: usize, scratch_bytes: usize) -> bool {
    scratch_bytes / 2 <= reserved_bytes
}

/// Refuses a command that is over the budget by itself, unless the system has twice that memory
/// left. Other work grows too while it runs, and running out would get the node killed.
pub fn check_scratch_fits(scratch_bytes: usize, budget_bytes: usize) -> Result {
    if scratch_bytes > budget_bytes
        && let Some(available) = system::available_bytes()
        && scratch_bytes as u64 > available / 2
    {
        let text = format!(
            "the command needs about {scratch_bytes} bytes of scratch memory, which is over half of the {available} that the machine or its cgroup has left"
        );
        return Err(Error::coded("OOM", text));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: usize = 100 << 20;

    /// Returns how many commands that need `scratch_bytes` run at once.
    fn concurrency(scratch_bytes: usize) -> usize {
        let pool = SlowPool::new(2);
        let acquire = || pool.try_acquire(WaitReason::SlowPool { scratch_bytes }, 0, BUDGET).ok();
        Vec::from_iter(std::iter::from_fn(acquire)).len()
    }

    #[test]
    fn threads_or_memory_limit_how_many_commands_run_but_one_always_does() {
        assert_eq!(concurrency(0), 4);
        assert_eq!(concurrency(BUDGET / 3), 3);
        assert_eq!(concurrency(BUDGET / 2), 2);
        assert_eq!(concurrency(usize::MAX), 1);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_command_is_refused_only_if_the_system_lacks_its_memory() {
        assert!(check_scratch_fits(1000, 0).is_ok());
        let refusal = check_scratch_fits(1 << 60, BUDGET).unwrap_err().to_string();
        assert!(refusal.starts_with("OOM the command needs about 1152921504606846976 bytes"));
    }
}
