//! The part of client-side caching that other threads use: it sends a client its invalidations.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;

use super::client::{Client, ClientId};
use super::mailbox::Mail;
use crate::resp::{Protocol, Reply};
use crate::slot::Database;
use crate::store::{Author, ClientCache};

const CHANNEL: &str = "__redis__:invalidate";

/// Sends invalidations to one client, or to its REDIRECT target, from CLIENT TRACKING ON until OFF.
pub struct Tracker {
    /// The receivers, or `None` once tracking is off. Mail is posted under this lock, so none is
    /// posted after `close`.
    receivers: Mutex<Option<Receivers>>,
    author: Author,
    /// Whether NOLOOP is set.
    skips_own_writes: AtomicBool,
    is_broken: AtomicBool,
    pub is_broadcast: bool,
}

struct Receivers {
    /// The client that turned tracking on.
    owner: Arc<Client>,
    redirect: Option<Arc<Client>>,
}

/// A message of client-side caching. It is encoded only when it is collected, since its form
/// depends on the protocol and the subscriptions of the connection that gets it.
#[derive(Clone, PartialEq, Eq)]
pub enum TrackingMessage {
    /// An invalidation. `keys` is an encoded array, or `None` for all keys.
    Invalidate { keys: Option<Bytes>, is_redirected: bool },
    /// The REDIRECT target, which had this id, has disconnected.
    RedirectBroken(ClientId),
}

impl Tracker {
    pub fn new(owner: ClientId, is_broadcast: bool) -> Tracker {
        Tracker {
            receivers: Mutex::new(None),
            author: Author(owner.0),
            skips_own_writes: AtomicBool::new(false),
            is_broken: AtomicBool::new(false),
            is_broadcast,
        }
    }

    /// Sets the options REDIRECT and NOLOOP. No invalidation is sent before the first call.
    pub fn configure(&self, owner: Arc<Client>, redirect: Option<Arc<Client>>, no_loop: bool) {
        if let Some(target) = &redirect {
            target.expect_invalidations();
        }
        owner.expect_invalidations();
        let mut receivers = self.receivers.lock();
        *receivers = Some(Receivers { owner, redirect });
        self.skips_own_writes.store(no_loop, Relaxed);
        self.is_broken.store(false, Relaxed);
    }

    pub fn close(&self) {
        *self.receivers.lock() = None;
    }

    /// Returns the reply of CLIENT GETREDIR: the id of the REDIRECT target, 0 if there is none, or
    /// -1 if tracking is off.
    pub fn redirect_id(tracker: Option<&Tracker>) -> i64 {
        let Some(tracker) = tracker else { return -1 };
        match &*tracker.receivers.lock() {
            Some(Receivers { redirect: Some(target), .. }) => target.id.0 as i64,
            Some(_) => 0,
            None => -1,
        }
    }

    /// Returns whether an invalidation has found the REDIRECT target disconnected.
    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    fn send(&self, keys: Option<Bytes>) {
        let Some(Receivers { owner, redirect }) = &*self.receivers.lock() else { return };
        match redirect {
            Some(target) if target.is_gone() => {
                self.is_broken.store(true, Relaxed);
                owner.post(Mail::Tracking(TrackingMessage::RedirectBroken(target.id)));
            }
            _ => {
                let notice =
                    TrackingMessage::Invalidate { keys, is_redirected: redirect.is_some() };
                redirect.as_ref().unwrap_or(owner).post(Mail::Tracking(notice));
            }
        }
    }
}

impl ClientCache for Tracker {
    fn is_open(&self) -> bool {
        self.receivers.lock().is_some()
    }

    fn ignored(&self) -> Option<Author> {
        self.skips_own_writes.load(Relaxed).then_some(self.author)
    }

    fn invalidate(&self, keys: &[&[u8]]) {
        let mut array = Reply::default();
        array.bulks(keys);
        self.send(Some(array.into_bytes().into()));
    }

    fn invalidate_by_prefix(&self, database: Database, keys: &[&[u8]]) {
        let user = self.receivers.lock().as_ref().and_then(|receivers| receivers.owner.user());
        let Some(user) = user else { return };
        if user.may_read_every_key() {
            return self.invalidate(keys);
        }
        // A prefix may cover keys whose names the user must not learn.
        let readable: Vec<_> =
            keys.iter().copied().filter(|key| user.may_read_in(database, key)).collect();
        if !readable.is_empty() {
            self.invalidate(&readable);
        }
    }

    fn invalidate_all(&self) {
        self.send(None);
    }
}

impl TrackingMessage {
    /// Returns the size of its encoded keys.
    pub fn bytes(&self) -> usize {
        match self {
            TrackingMessage::Invalidate { keys: Some(keys), .. } => keys.len(),
            _ => 0,
        }
    }

    /// Writes the message. RESP2 has no pushes, so there it reaches only a REDIRECT target that is
    /// a subscriber, as a Pub/Sub message.
    pub fn write(&self, reply: &mut Reply, is_subscriber: bool) {
        let has_pushes = reply.protocol == Protocol::Resp3;
        match self {
            TrackingMessage::RedirectBroken(id) if has_pushes => {
                reply.push(2);
                reply.bulk("tracking-redir-broken");
                reply.integer(id.0);
            }
            TrackingMessage::Invalidate { keys, is_redirected }
                if has_pushes || (*is_redirected && is_subscriber) =>
            {
                let heading = if has_pushes { &["invalidate"][..] } else { &["message", CHANNEL] };
                reply.push(heading.len() + 1);
                for word in heading {
                    reply.bulk(word);
                }
                match keys {
                    Some(keys) => reply.encoded(keys),
                    None => reply.null(),
                }
            }
            _ => {}
        }
    }
}
