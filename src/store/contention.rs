//! What those who want a lock know of its holder, and so how long they wait.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::resp::{Error, ScriptKind, WaitReason};

/// How long a worker waits for a lock before it turns to its other connections.
pub const TIMEOUT: Duration = Duration::from_micros(300);

/// Most locks are free again within this. A longer wait sleeps for as long between its tries.
const SPIN: Duration = Duration::from_micros(30);

/// Something is held for long.
#[derive(Debug, Default)]
pub struct Busy {
    /// The holder is a script that is not worth waiting for. Otherwise, try again later.
    pub overdue: Option<ScriptKind>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    Brief,
    LongScript,
    Overdue(ScriptKind),
}

const HOLDERS: [Holder; 4] = [
    Holder::Brief,
    Holder::LongScript,
    Holder::Overdue(ScriptKind::Eval),
    Holder::Overdue(ScriptKind::Function),
];

/// Lies beside a lock.
#[derive(Default)]
pub struct Contention {
    /// The holder has outlasted a waiter's patience.
    stalled: AtomicBool,
    /// A place in `HOLDERS`, written only under the lock.
    holder: AtomicU8,
}

impl Contention {
    #[inline]
    pub fn lock_briefly<'a, T>(&self, mutex: &'a Mutex<T>) -> Result<MutexGuard<'a, T>, Busy> {
        // One waiter's wasted patience is enough: the others need not each hold up their worker.
        let was_stalled = self.stalled.load(Relaxed);
        let guard = mutex.try_lock().or_else(|| (!was_stalled).then(|| wait_for(mutex))?);
        if was_stalled != guard.is_none() {
            self.stalled.store(guard.is_none(), Relaxed);
        }
        guard.ok_or_else(|| self.busy())
    }

    /// Waits for any holder but a long script.
    pub fn lock_unless_script<'a, T>(
        &self,
        mutex: &'a Mutex<T>,
    ) -> Result<MutexGuard<'a, T>, Busy> {
        let tries = std::iter::from_fn(|| {
            (self.holder() == Holder::Brief).then(|| mutex.try_lock_for(10 * TIMEOUT))
        });
        tries.flatten().next().ok_or_else(|| self.busy())
    }

    pub fn holder(&self) -> Holder {
        HOLDERS[usize::from(self.holder.load(Relaxed))]
    }

    pub fn set_holder(&self, holder: Holder) {
        let place = HOLDERS.iter().position(|known| *known == holder).expect("all are listed");
        self.holder.store(place as u8, Relaxed);
    }

    #[cold]
    fn busy(&self) -> Busy {
        Busy { overdue: if let Holder::Overdue(kind) = self.holder() { Some(kind) } else { None } }
    }
}

/// The mutex's own timed wait yields the core several times first. On a full machine each time can
/// cost a whole time slice, which would hold up all the worker's connections for 20 ms.
#[cold]
fn wait_for<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    let started = Instant::now();
    loop {
        match (mutex.try_lock(), started.elapsed()) {
            (None, waited) if waited < SPIN => std::hint::spin_loop(),
            (None, waited) if waited < TIMEOUT => std::thread::sleep(SPIN),
            (guard, _) => return guard,
        }
    }
}

impl From<Busy> for Error {
    fn from(busy: Busy) -> Error {
        match busy.overdue {
            Some(kind) => Error::BusyScript(kind),
            None => Error::Wait(WaitReason::Lock),
        }
    }
}
