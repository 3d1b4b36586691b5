//! Client-side caching (CLIENT TRACKING): a connection's mode, and which of its reads are tracked.
//!
//! The store reports changes to the connection's [`Tracker`], which posts invalidations as mail.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::session::Session;
use super::tracker::Tracker;
use crate::resp::{Args, Categories, CommandSpec, Flags};
use crate::store::{Author, ClientCache, SlotGuard, Store};

/// The state of a connection that has tracking on.
pub struct Tracking {
    pub tracker: Arc<Tracker>,
    pub mode: TrackingMode,
    /// The prefixes of BCAST mode. None of them starts with another.
    pub prefixes: BTreeSet<Box<[u8]>>,
    /// Whether CLIENT CACHING has reversed the default of OPTIN or OPTOUT for the next command or
    /// transaction.
    pub has_caching_override: bool,
    /// The keys to invalidate once the current request has its reply.
    pub pending_invalidations: Vec<Box<[u8]>>,
}

/// The mode of CLIENT TRACKING: the default, OPTIN, OPTOUT or BCAST.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrackingMode {
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

/// The tracking that applies to one request. A blocked request keeps it while it waits.
#[derive(Default)]
pub struct Caching {
    /// The client's tracker, if the keys that the request reads are to be tracked.
    cache: Option<Arc<dyn ClientCache>>,
    /// The client's identity under NOLOOP, so that its own writes send it no invalidation.
    pub author: Option<Author>,
}

impl Caching {
    /// Tracks the keys that a command has read. It must be called after the command, under the same
    /// lock.
    pub fn track_reads(&self, db: &mut SlotGuard<'_>, command: &CommandSpec, args: Args<'_>) {
        let reads = command.flags.contains(Flags::READONLY)
            || command.categories.contains(Categories::READ);
        if reads && let Some(cache) = &self.cache {
            for position in command.key_positions(args) {
                db.track(&args[position], cache);
            }
        }
    }
}

impl Tracking {
    /// Returns the identity that marks the connection's own writes, if it has set NOLOOP.
    pub fn author(&self) -> Option<Author> {
        self.tracker.ignored()
    }

    /// Returns whether the keys that the current request reads are tracked.
    fn tracks_reads(&self) -> bool {
        match self.mode {
            TrackingMode::EveryRead => true,
            TrackingMode::OptIn => self.has_caching_override,
            TrackingMode::OptOut => !self.has_caching_override,
            TrackingMode::Broadcast => false,
        }
    }
}

impl Session {
    /// Returns the tracking that applies to the current request.
    pub fn caching(&self) -> Caching {
        let Some(tracking) = &self.pushes.tracking else { return Caching::default() };
        let cache: Option<Arc<dyn ClientCache>> =
            if tracking.tracks_reads() { Some(tracking.tracker.clone()) } else { None };
        Caching { cache, author: tracking.author() }
    }

    /// Returns the identity that marks the connection's own writes, if it has set NOLOOP.
    #[inline]
    pub fn author(&self) -> Option<Author> {
        self.pushes.tracking.as_ref()?.author()
    }

    /// Keeps the client from caching what the current request reads of `key`, by invalidating it
    /// right after the reply. Does nothing unless the client expects invalidations for that key.
    pub fn invalidate_after_reply(&mut self, key: &[u8]) {
        if let Some(tracking) = &mut self.pushes.tracking
            && (tracking.tracks_reads()
                || tracking.prefixes.iter().any(|prefix| key.starts_with(prefix)))
        {
            tracking.pending_invalidations.push(key.into());
        }
    }

    /// Ends the effect of CLIENT CACHING. It is called after each request of a tracking connection.
    /// As in Redis, the effect outlasts any CLIENT command, and lasts to the end of a transaction.
    pub fn clear_caching_override(&mut self) {
        let is_kept = self.request.has_flag(Flags::KEEPS_CACHING) || self.multi.is_open();
        if !is_kept && let Some(tracking) = &mut self.pushes.tracking {
            tracking.has_caching_override = false;
        }
    }

    /// Posts the invalidations that `invalidate_after_reply` has put off, unless the reply is still
    /// owed. It must be called only between replies.
    pub fn post_pending_invalidations(&mut self) {
        if let Some(tracking) = &mut self.pushes.tracking
            && !self.wait.owes_reply()
        {
            for key in tracking.pending_invalidations.drain(..) {
                tracking.tracker.invalidate(&[&key]);
            }
        }
    }

    pub fn stop_tracking(&mut self, store: &Store) {
        self.post_pending_invalidations();
        if let Some(tracking) = self.pushes.tracking.take() {
            let Tracking { tracker, prefixes, .. } = *tracking;
            tracker.close();
            store.client_caches.remove(&*tracker, prefixes.iter().map(|prefix| &**prefix));
            self.client.details.lock().tracker = None;
        }
    }
}
