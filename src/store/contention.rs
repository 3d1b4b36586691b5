//! How long a thread waits for a lock, which depends on what is known of the lock's holder. A
//! request that gives up joins a queue (`wait_queues.rs`), which the next unlock wakes.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, fence};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::wait_queues::WaitQueues;
use crate::resp::{Error, Lock, ScriptKind, WaitReason};

/// How long a worker waits for a lock before it turns to its other connections.
const LOCK_TIMEOUT: Duration = Duration::from_micros(300);

/// How long a waiter spins, since most locks are free again by then. After that it sleeps for this
/// long between its attempts.
const SPIN: Duration = Duration::from_micros(30);

/// The error for a lock that was not free in time.
#[derive(Debug)]
pub struct LockBusy {
    pub reason: WaitReason,
    /// The kind of script that holds the lock, if it has run for so long that clients get `BUSY`.
    /// Otherwise the request should wait.
    pub overdue: Option<ScriptKind>,
}

/// The kind of work that holds a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockHolder {
    /// Anything but a long script.
    Brief,
    /// A script that has been running for some time.
    LongScript,
    /// A script that has run past `busy-reply-threshold`.
    Overdue(ScriptKind),
}

const HOLDERS: [LockHolder; 4] = [
    LockHolder::Brief,
    LockHolder::LongScript,
    LockHolder::Overdue(ScriptKind::Eval),
    LockHolder::Overdue(ScriptKind::Function),
];

/// The state beside a lock that tells waiters whether waiting is worthwhile.
#[derive(Default)]
pub struct Contention {
    /// Whether somebody has given up on the lock since it was last unlocked.
    is_wanted: AtomicBool,
    /// An index into `HOLDERS`, which is written only under the lock.
    holder: AtomicU8,
}

impl Contention {
    /// Locks `mutex`, and waits for no longer than `LOCK_TIMEOUT`. Whoever unlocks the mutex,
    /// however it was locked, must then call `after_unlock`.
    #[inline]
    pub fn lock_briefly<'a, T>(
        &self,
        mutex: &'a Mutex<T>,
        lock: Lock,
    ) -> Result<MutexGuard<'a, T>, LockBusy> {
        match mutex.try_lock() {
            Some(guard) => Ok(guard),
            None => self.lock_contended(mutex, lock),
        }
    }

    #[cold]
    fn lock_contended<'a, T>(
        &self,
        mutex: &'a Mutex<T>,
        lock: Lock,
    ) -> Result<MutexGuard<'a, T>, LockBusy> {
        // Once one waiter has timed out, the others need not each hold up their worker as well.
        if !self.is_wanted.load(Relaxed)
            && let Some(guard) = wait_for(mutex)
        {
            return Ok(guard);
        }
        // Either the last try succeeds, or the holder has yet to unlock and will see the flag.
        self.is_wanted.store(true, SeqCst);
        fence(SeqCst);
        mutex.try_lock().ok_or_else(|| self.busy(lock))
    }

    /// Wakes the requests that have given up on the lock.
    #[inline]
    pub fn after_unlock(&self, waits: &WaitQueues, lock: Lock) {
        if self.is_wanted.load(SeqCst) {
            self.is_wanted.store(false, SeqCst);
            waits.wake(WaitReason::Lock(lock));
        }
    }

    pub fn holder(&self) -> LockHolder {
        HOLDERS[usize::from(self.holder.load(Relaxed))]
    }

    pub fn set_holder(&self, holder: LockHolder) {
        let index = HOLDERS.iter().position(|known| *known == holder).expect("all are listed");
        self.holder.store(index as u8, Relaxed);
    }

    fn busy(&self, lock: Lock) -> LockBusy {
        let overdue = match self.holder() {
            LockHolder::Overdue(kind) => Some(kind),
            LockHolder::Brief | LockHolder::LongScript => None,
        };
        LockBusy { reason: WaitReason::Lock(lock), overdue }
    }
}

/// Spins and then sleeps until `mutex` is locked or `LOCK_TIMEOUT` has passed.
///
/// The mutex's own timed wait yields the core several times first. On a busy machine each yield can
/// cost a whole time slice, which would hold up all the worker's connections for 20 ms.
#[cold]
fn wait_for<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    let started = Instant::now();
    loop {
        if let Some(guard) = mutex.try_lock() {
            return Some(guard);
        }
        let waited = started.elapsed();
        if waited < SPIN {
            std::hint::spin_loop();
        } else if waited < LOCK_TIMEOUT {
            std::thread::sleep(SPIN);
        } else {
            return None;
        }
    }
}

impl From<WaitReason> for LockBusy {
    fn from(reason: WaitReason) -> LockBusy {
        LockBusy { reason, overdue: None }
    }
}

impl From<LockBusy> for Error {
    fn from(busy: LockBusy) -> Error {
        match busy.overdue {
            Some(kind) => Error::BusyScript(kind),
            None => Error::Wait(busy.reason),
        }
    }
}
