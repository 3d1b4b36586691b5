//! How long a thread waits for a lock, which depends on what is known of the lock's holder.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::resp::{Error, ScriptKind, WaitReason};

/// How long a worker waits for a lock before it turns to its other connections.
pub const LOCK_TIMEOUT: Duration = Duration::from_micros(300);

/// How long a waiter spins, since most locks are free again by then. After that it sleeps for this
/// long between its attempts.
const SPIN: Duration = Duration::from_micros(30);

/// The error for a lock that was not free in time.
#[derive(Debug, Default)]
pub struct LockBusy {
    /// The kind of script that holds the lock, if it has run for so long that clients get `BUSY`.
    /// Otherwise the request should try again later.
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
    /// Whether the last attempt to take the lock timed out.
    stalled: AtomicBool,
    /// An index into `HOLDERS`, which is written only under the lock.
    holder: AtomicU8,
}

impl Contention {
    /// Locks `mutex`, and waits for no longer than `LOCK_TIMEOUT`.
    #[inline]
    pub fn lock_briefly<'a, T>(&self, mutex: &'a Mutex<T>) -> Result<MutexGuard<'a, T>, LockBusy> {
        // Once one waiter has timed out, the others need not each hold up their worker as well.
        let was_stalled = self.stalled.load(Relaxed);
        let mut guard = mutex.try_lock();
        if guard.is_none() && !was_stalled {
            guard = wait_for(mutex);
        }
        if was_stalled != guard.is_none() {
            self.stalled.store(guard.is_none(), Relaxed);
        }
        guard.ok_or_else(|| self.busy())
    }

    /// Waits for any holder but a long script.
    pub fn lock_unless_script<'a, T>(
        &self,
        mutex: &'a Mutex<T>,
    ) -> Result<MutexGuard<'a, T>, LockBusy> {
        while self.holder() == LockHolder::Brief {
            if let Some(guard) = mutex.try_lock_for(10 * LOCK_TIMEOUT) {
                return Ok(guard);
            }
        }
        Err(self.busy())
    }

    pub fn holder(&self) -> LockHolder {
        HOLDERS[usize::from(self.holder.load(Relaxed))]
    }

    pub fn set_holder(&self, holder: LockHolder) {
        let index = HOLDERS.iter().position(|known| *known == holder).expect("all are listed");
        self.holder.store(index as u8, Relaxed);
    }

    #[cold]
    fn busy(&self) -> LockBusy {
        match self.holder() {
            LockHolder::Overdue(kind) => LockBusy { overdue: Some(kind) },
            LockHolder::Brief | LockHolder::LongScript => LockBusy { overdue: None },
        }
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

impl From<LockBusy> for Error {
    fn from(busy: LockBusy) -> Error {
        match busy.overdue {
            Some(kind) => Error::BusyScript(kind),
            None => Error::Wait(WaitReason::Lock),
        }
    }
}
