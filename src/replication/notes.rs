//! What an Evenkeel primary tells an Evenkeel replica beside the feed: its cached scripts and its
//! open slots.
//!
//! A note is a command named `EVENKEEL` between two records. It counts toward no position, so peers
//! and Evenkeel can replicate one primary. A link starts with all that there is to know, and each
//! change is sent no later than the records that follow it.
//!
//! ```text
//! EVENKEEL SCRIPT source    EVENKEEL FLUSH-SCRIPTS    EVENKEEL OPEN-SLOTS list
//! ```

use tokio::sync::watch;

use super::Replication;
use crate::cluster::OpenSlots;
use crate::resp::{Args, RespBuf, cmd};
use crate::scripting::CacheMark;

pub const NAME: &str = "EVENKEEL";

/// What one replica has been told.
pub struct Notes<'a> {
    replication: &'a Replication,
    scripts: CacheMark,
    open_slots: watch::Receiver<OpenSlots>,
}

impl<'a> Notes<'a> {
    pub fn new(replication: &'a Replication) -> Notes<'a> {
        let mut open_slots = replication.cluster.open_slots();
        open_slots.mark_changed();
        Notes { replication, scripts: replication.scripts.cache.initial_mark(), open_slots }
    }

    pub fn news(&mut self) -> RespBuf {
        let mut tape = RespBuf::default();
        let (was_flushed, sources) =
            self.replication.scripts.cache.changes_since(&mut self.scripts);
        if was_flushed {
            tape.push_command(&cmd![NAME, "FLUSH-SCRIPTS"]);
        }
        sources.iter().for_each(|source| tape.push_command(&cmd![NAME, "SCRIPT", &source[..]]));
        if self.open_slots.has_changed().unwrap_or(false) {
            let list = self.open_slots.borrow_and_update().to_string();
            tape.push_command(&cmd![NAME, "OPEN-SLOTS", list]);
        }
        tape
    }
}

pub fn apply(replication: &Replication, args: Args<'_>) -> Result<(), String> {
    let cache = &replication.scripts.cache;
    match args.len() {
        2 if args.is(1, "FLUSH-SCRIPTS") => cache.flush(),
        3 if args.is(1, "SCRIPT") => cache.load(&args[2])?,
        3 if args.is(1, "OPEN-SLOTS") => {
            let slots = OpenSlots::parse(&args[2]).ok_or("a list of open slots is damaged")?;
            replication.cluster.change(|machine| machine.set_primary_open_slots(slots));
        }
        _ => return Err("unknown note".into()),
    }
    Ok(())
}
