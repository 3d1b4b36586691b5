//! Client-side caching: a connection's tracking mode, and which of its reads are noted.
//!
//! The store tells the [`Tracker`] of changes, which posts them as mail.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::session::Session;
use super::tracker::Tracker;
use crate::resp::{Args, Categories, CommandSpec, Flags};
use crate::store::{Author, Cache, SlotGuard, Store};

/// Of a connection that has tracking on.
pub struct Tracking {
    pub tracker: Arc<Tracker>,
    pub mode: TrackingMode,
    /// None starts with another.
    pub prefixes: BTreeSet<Box<[u8]>>,
    /// CLIENT CACHING has made an exception of the next command or transaction.
    pub is_excepted: bool,
    /// Keys to invalidate once the current request has its reply.
    pub owed: Vec<Box<[u8]>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrackingMode {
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
    pub fn note_reads(&self, db: &mut SlotGuard<'_>, command: &CommandSpec, args: Args<'_>) {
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
            TrackingMode::EveryRead => true,
            TrackingMode::OptIn => self.is_excepted,
            TrackingMode::OptOut => !self.is_excepted,
            TrackingMode::Broadcast => false,
        }
    }
}

impl Session {
    pub fn caching(&self) -> Caching {
        self.pushes.tracking.as_ref().map_or_else(Caching::default, |tracking| Caching {
            cache: tracking.notes_reads().then(|| tracking.tracker.clone() as _),
            author: tracking.author(),
        })
    }

    /// Returns whose changes the connection's are, if it wants no invalidations for them.
    #[inline]
    pub fn author(&self) -> Option<Author> {
        self.pushes.tracking.as_ref()?.author()
    }

    /// Keeps the client from caching what the current request reads of `key`, by invalidating it
    /// right after the reply. Does nothing unless the client would count on news of that key.
    pub fn invalidate_after_reply(&mut self, key: &[u8]) {
        if let Some(tracking) = &mut self.pushes.tracking
            && (tracking.notes_reads() || tracking.prefixes.iter().any(|it| key.starts_with(it)))
        {
            tracking.owed.push(key.into());
        }
    }

    /// Comes after each request of a tracking connection. As in Redis, the exception that CLIENT
    /// CACHING made outlasts any CLIENT command.
    pub fn end_caching_exception(&mut self) {
        let is_kept = self.request.has_flag(Flags::KEEPS_CACHING) || self.multi.is_open();
        if let Some(tracking) = &mut self.pushes.tracking {
            tracking.is_excepted &= is_kept;
        }
    }

    /// To be called only between replies.
    pub fn post_owed_invalidations(&mut self) {
        if let Some(tracking) = &mut self.pushes.tracking
            && !self.wait.owes_reply()
        {
            tracking.owed.drain(..).for_each(|key| tracking.tracker.invalidate(&[&key]));
        }
    }

    pub fn stop_tracking(&mut self, store: &Store) {
        self.post_owed_invalidations();
        if let Some(Tracking { tracker, prefixes, .. }) = self.pushes.tracking.take().map(|it| *it)
        {
            tracker.close();
            store.caches.remove(&*tracker, prefixes.iter().map(|prefix| &**prefix));
            self.client.details.lock().tracker = None;
        }
    }
}
