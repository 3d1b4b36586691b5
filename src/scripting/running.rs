//! The scripts that have run long enough for anyone to ask about them. Short ones never come here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;

use crate::resp::{Error, OwnedArgs, Result, ScriptKind};

#[derive(Default)]
pub struct Running {
    /// Oldest first.
    runs: Mutex<Vec<Arc<LongRun>>>,
    /// Spares requests the lock.
    count: AtomicUsize,
}

pub struct LongRun {
    pub kind: ScriptKind,
    pub name: Vec<u8>,
    pub request: OwnedArgs,
    pub is_keyless: bool,
    pub started: Instant,
    /// Past `busy-reply-threshold`.
    pub is_overdue: AtomicBool,
    pub fate: Mutex<Fate>,
}

/// Only a script that has not written can be killed, and one that was killed cannot write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Open,
    Wrote,
    Killed,
}

impl LongRun {
    /// Returns whether that is its fate now.
    pub fn seal(&self, wanted: Fate) -> bool {
        let mut fate = self.fate.lock();
        if *fate == Fate::Open {
            *fate = wanted;
        }
        *fate == wanted
    }
}

impl Running {
    pub fn add(&self, run: Arc<LongRun>) {
        self.runs.lock().push(run);
        self.count.fetch_add(1, Relaxed);
    }

    pub fn remove(&self, run: &Arc<LongRun>) {
        self.runs.lock().retain(|other| !Arc::ptr_eq(run, other));
        self.count.fetch_sub(1, Relaxed);
    }

    #[inline]
    pub fn find(&self, wanted: impl Fn(&LongRun) -> bool) -> Option<Arc<LongRun>> {
        let runs = (self.count.load(Relaxed) > 0).then(|| self.runs.lock())?;
        runs.iter().find(|run| wanted(run)).cloned()
    }

    /// BUSY, if a script that is `in_the_way` is overdue.
    #[inline]
    pub fn refuse_if_overdue(&self, in_the_way: impl Fn(&LongRun) -> bool) -> Result {
        let overdue = self.find(|run| run.is_overdue.load(Relaxed) && in_the_way(run));
        overdue.map_or(Ok(()), |run| Err(Error::BusyScript(run.kind)))
    }

    /// While any script is overdue, those that are not are spared: they may only be waiting for it.
    pub fn kill(&self, kind: ScriptKind) -> Result {
        let mut runs = self.runs.lock().clone();
        if runs.iter().any(|run| run.is_overdue.load(Relaxed)) {
            runs.retain(|run| run.is_overdue.load(Relaxed));
        }
        if runs.iter().filter(|run| run.kind == kind && run.seal(Fate::Killed)).count() > 0 {
            return Ok(());
        }
        Err(match runs.iter().find(|run| run.kind == kind).or(runs.first()) {
            None => Error::coded("NOTBUSY", "No scripts in execution right now."),
            Some(run) if *run.fate.lock() == Fate::Wrote => Error::coded(
                "UNKILLABLE",
                "Sorry the script already executed write commands against the dataset. You can either wait the \
                 script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ),
            Some(run) => Error::BusyScript(run.kind),
        })
    }
}
