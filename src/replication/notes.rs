//! Notes, which tell an Evenkeel replica what the feed does not: its primary's cached scripts and
//! open slots.
//!
//! A note is a command named `EVENKEEL` between two commands of the stream. It does not count
//! toward the replication offset, so other servers and Evenkeel can replicate the same primary. A
//! link starts with notes for the whole current state, and each change is sent no later than the
//! commands that follow it.
//!
//! ```text
//! EVENKEEL SCRIPT source    EVENKEEL FLUSH-SCRIPTS    EVENKEEL OPEN-SLOTS list
//! ```

use tokio::sync::watch;

use super::Replication;
use crate::cluster::UnfinishedMoves;
use crate::resp::{Args, RespBuf, cmd};
use crate::scripting::CacheMark;

/// The command name of every note.
pub const NAME: &str = "EVENKEEL";

/// Tracks which notes one replica has been sent.
pub struct NoteSender<'a> {
    replication: &'a Replication,
    scripts: CacheMark,
    open_slots: watch::Receiver<UnfinishedMoves>,
}

impl<'a> NoteSender<'a> {
    pub fn new(replication: &'a Replication) -> NoteSender<'a> {
        let mut open_slots = replication.cluster.unfinished_moves();
        open_slots.mark_changed();
        NoteSender { replication, scripts: replication.scripts.cache.initial_mark(), open_slots }
    }

    /// Returns the notes for all that has changed since the last call.
    pub fn take_unsent(&mut self) -> RespBuf {
        let mut notes = RespBuf::default();
        let (was_flushed, sources) =
            self.replication.scripts.cache.changes_since(&mut self.scripts);
        if was_flushed {
            notes.push_command(&cmd![NAME, "FLUSH-SCRIPTS"]);
        }
        for source in &sources {
            notes.push_command(&cmd![NAME, "SCRIPT", &source[..]]);
        }
        if self.open_slots.has_changed().unwrap_or(false) {
            let list = self.open_slots.borrow_and_update().to_string();
            notes.push_command(&cmd![NAME, "OPEN-SLOTS", list]);
        }
        notes
    }
}

/// Applies a note on a replica.
pub fn apply(replication: &Replication, args: Args<'_>) -> Result<(), String> {
    let cache = &replication.scripts.cache;
    match args.len() {
        2 if args.is(1, "FLUSH-SCRIPTS") => cache.flush(),
        3 if args.is(1, "SCRIPT") => cache.load(&args[2])?,
        3 if args.is(1, "OPEN-SLOTS") => {
            let slots =
                UnfinishedMoves::parse(&args[2]).ok_or("a list of open slots is damaged")?;
            replication.cluster.change(|machine| machine.set_primary_open_slots(slots));
        }
        _ => return Err("unknown note".into()),
    }
    Ok(())
}
