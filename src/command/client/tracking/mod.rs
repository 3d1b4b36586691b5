//! Client-side caching: a connection's tracking mode, and which of its reads are noted.
//!
//! The store tells the [`Tracker`] of changes, which posts them as mail.

mod commands;
mod tracker;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use commands::commands;
pub use tracker::{Notice, Tracker};

use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::spec::{Categories, Command, Flags};
use crate::resp::Args;
use crate::store::{Author, Cache, SlotGuard};

/// Of a connection that has tracking on.
pub struct Tracking {
    tracker: Arc<Tracker>,
    mode: Mode,
    /// None starts with another.
    prefixes: BTreeSet<Box<[u8]>>,
    /// CLIENT CACHING has made an exception of the next command or transaction.
    is_excepted: bool,
    /// Keys to invalidate once the current request has its reply.
    owed: Vec<Box<[u8]>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

/// What a request means for its client's cache. It can be kept while the request waits.
#[derive(Default)]
pub struct Caching {
    /// Set if the keys that it reads are to be tracked.
    cache: Option<Arc<dyn Cache>>,
    pub author: Option<Author>,
}

impl Caching {
    /// Comes after the command, under the same lock.
    pub fn note_reads(&self, db: &mut SlotGuard<'_>, command: &Command, args: Args<'_>) {
        let reads = command.flags.contains(Flags::READONLY)
            || command.categories.contains(Categories::READ);
        if let Some(cache) = self.cache.as_ref().filter(|_| reads) {
            command.key_positions(args).for_each(|position| db.track(&args[position], cache));
        }
    }
}

impl Tracking {
    /// Whose changes the connection's are, if that matters.
    pub fn author(&self) -> Option<Author> {
        self.tracker.ignored()
    }

    fn notes_reads(&self) -> bool {
        match self.mode {
            Mode::EveryRead => true,
            Mode::OptIn => self.is_excepted,
            Mode::OptOut => !self.is_excepted,
            Mode::Broadcast => false,
        }
    }
}

impl Session {
    pub(in crate::command) fn caching(&self) -> Caching {
        self.tracking.as_ref().map_or_else(Caching::default, |tracking| Caching {
            cache: tracking.notes_reads().then(|| tracking.tracker.clone() as _),
            author: tracking.author(),
        })
    }

    /// Keeps the client from caching what the current request reads of `key`, by invalidating it
    /// right after the reply. Does nothing unless the client would count on news of that key.
    pub fn invalidate_after_reply(&mut self, key: &[u8]) {
        if let Some(tracking) = &mut self.tracking
            && (tracking.notes_reads() || tracking.prefixes.iter().any(|it| key.starts_with(it)))
        {
            tracking.owed.push(key.into());
        }
    }

    /// Comes after each request of a tracking connection. As in Redis, the exception that CLIENT
    /// CACHING made outlasts any CLIENT command.
    pub(in crate::command) fn end_caching_exception(&mut self) {
        let is_client = self.last_command.is_some_and(|it| it.name.starts_with("client|"));
        if let Some(tracking) = &mut self.tracking {
            tracking.is_excepted &= is_client || self.transaction.is_some();
        }
    }

    /// To be called only between replies.
    pub(super) fn post_owed_invalidations(&mut self) {
        if let Some(tracking) = &mut self.tracking
            && self.blocked.is_none()
            && self.pending.is_none()
        {
            tracking.owed.drain(..).for_each(|key| tracking.tracker.invalidate(&[&key]));
        }
    }

    pub(super) fn stop_tracking(&mut self, server: &Server) {
        self.post_owed_invalidations();
        if let Some(Tracking { tracker, prefixes, .. }) = self.tracking.take().map(|it| *it) {
            tracker.close();
            server.store.caches.remove(&*tracker, prefixes.iter().map(|prefix| &**prefix));
            self.client.details.lock().tracker = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::command::spec::{Flags, Group, Handler};

    /// Reads are noted where such handlers run. A script's are noted one by one, and no client
    /// caches what SKEW says.
    #[test]
    fn every_read_of_keys_runs_on_its_slot() {
        for command in crate::command::table().with_subcommands() {
            let reads_keys = command.flags.contains(Flags::READONLY)
                && !command.key_specs.is_empty()
                && command.group != Group::Scripting
                && !command.name.starts_with("skew|");
            assert!(!reads_keys || matches!(command.handler, Handler::Slot(_)), "{}", command.name);
        }
    }
}
