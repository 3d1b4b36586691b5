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
//! EVENKEEL EVAL source      EVENKEEL EVICT-SCRIPT sha1
//! ```

use tokio::sync::watch;

use super::Replication;
use crate::cluster::UnfinishedMoves;
use crate::resp::{Args, RespBuf, cmd};
use crate::scripting::{CacheMark, Digest, Origin};

/// The command name of every note.
pub const NAME: &str = "EVENKEEL";

/// Tracks which notes one replica has been sent.
pub struct NoteSender<'a> {
    replication: &'a Replication,
    scripts: CacheMark,
    /// Whether the replica knows the notes EVAL and EVICT-SCRIPT. If not, it keeps all scripts.
    knows_eval: bool,
    open_slots: watch::Receiver<UnfinishedMoves>,
}

impl<'a> NoteSender<'a> {
    pub fn new(replication: &'a Replication, knows_eval: bool) -> NoteSender<'a> {
        let mut open_slots = replication.cluster.unfinished_moves();
        open_slots.mark_changed();
        let scripts = replication.scripts.cache.initial_mark();
        NoteSender { replication, scripts, knows_eval, open_slots }
    }

    /// Returns the notes for all that has changed since the last call.
    pub fn take_unsent(&mut self) -> RespBuf {
        let mut notes = RespBuf::default();
        let changes = self.replication.scripts.cache.changes_since(&mut self.scripts);
        if changes.was_flushed {
            notes.push_command(&cmd![NAME, "FLUSH-SCRIPTS"]);
        }
        if self.knows_eval {
            for digest in &changes.evicted {
                notes.push_command(&cmd![NAME, "EVICT-SCRIPT", &digest.0[..]]);
            }
        }
        for script in &changes.added {
            let is_eval = self.knows_eval && script.origin == Origin::Eval;
            let note = if is_eval { "EVAL" } else { "SCRIPT" };
            notes.push_command(&cmd![NAME, note, &script.source[..]]);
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
        2 if args.is(1, "FLUSH-SCRIPTS") => replication.scripts.flush_cache(),
        3 if args.is(1, "SCRIPT") => cache.receive(&args[2], Origin::Load)?,
        3 if args.is(1, "EVAL") => cache.receive(&args[2], Origin::Eval)?,
        3 if args.is(1, "EVICT-SCRIPT") => {
            cache.evict(&Digest::parse(&args[2]).ok_or("a script's SHA-1 is damaged")?);
        }
        3 if args.is(1, "OPEN-SLOTS") => {
            let slots =
                UnfinishedMoves::parse(&args[2]).ok_or("a list of open slots is damaged")?;
            replication.cluster.change(|machine| machine.set_primary_open_slots(slots));
        }
        _ => return Err("unknown note".into()),
    }
    Ok(())
}
