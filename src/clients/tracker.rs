//! A client's cache as other threads see it, and the messages that it is sent.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;

use super::client::{Client, ClientId};
use super::mailbox::Mail;
use crate::resp::{Protocol, Reply};
use crate::store::{Author, Cache};

const CHANNEL: &str = "__redis__:invalidate";

/// Lasts from CLIENT TRACKING ON to OFF.
pub struct Tracker {
    /// Mail is posted under this lock, so none follows its closing.
    addressees: Mutex<Option<Addressees>>,
    author: Author,
    skips_own_writes: AtomicBool,
    is_broken: AtomicBool,
    pub is_broadcast: bool,
}

struct Addressees {
    owner: Arc<Client>,
    redirect: Option<Arc<Client>>,
}

/// News for a cache. How it is spelled depends on the state of the connection that gets it.
#[derive(Clone, PartialEq, Eq)]
pub enum Notice {
    /// `keys` is an encoded array. Without it, all keys are meant.
    Invalid {
        keys: Option<Bytes>,
        is_redirected: bool,
    },
    RedirectBroken(ClientId),
}

impl Tracker {
    pub fn new(owner: ClientId, is_broadcast: bool) -> Tracker {
        let (addressees, skips_own_writes, is_broken) = Default::default();
        Tracker { addressees, author: Author(owner.0), skips_own_writes, is_broken, is_broadcast }
    }

    pub fn aim(&self, owner: Arc<Client>, redirect: Option<Arc<Client>>, no_loop: bool) {
        redirect.iter().chain([&owner]).for_each(|client| client.expect_notices());
        let mut addressees = self.addressees.lock();
        *addressees = Some(Addressees { owner, redirect });
        self.skips_own_writes.store(no_loop, Relaxed);
        self.is_broken.store(false, Relaxed);
    }

    pub fn close(&self) {
        *self.addressees.lock() = None;
    }

    /// The id of the connection that it redirects to: 0 for none, and -1 with tracking off.
    pub fn describe_redirect(tracker: Option<&Tracker>) -> i64 {
        let id = |it: &Addressees| it.redirect.as_ref().map_or(0, |client| client.id.0 as i64);
        tracker.and_then(|tracker| tracker.addressees.lock().as_ref().map(id)).unwrap_or(-1)
    }

    /// Whether a message has found that connection gone.
    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    fn send(&self, keys: Option<Bytes>) {
        let Some(Addressees { owner, redirect }) = &*self.addressees.lock() else { return };
        match redirect {
            Some(target) if target.is_gone() => {
                self.is_broken.store(true, Relaxed);
                owner.post(Mail::Notice(Notice::RedirectBroken(target.id)));
            }
            _ => {
                let notice = Notice::Invalid { keys, is_redirected: redirect.is_some() };
                redirect.as_ref().unwrap_or(owner).post(Mail::Notice(notice));
            }
        }
    }
}

impl Cache for Tracker {
    fn is_open(&self) -> bool {
        self.addressees.lock().is_some()
    }

    fn ignored(&self) -> Option<Author> {
        self.skips_own_writes.load(Relaxed).then_some(self.author)
    }

    fn invalidate(&self, keys: &[&[u8]]) {
        // A prefix may cover keys whose names the user must not learn.
        let owner = || self.addressees.lock().as_ref().and_then(|it| it.owner.user());
        let readable: Vec<_>;
        let keys = match self.is_broadcast.then(owner).flatten() {
            Some(user) if !user.may_read_every_key() => {
                readable = keys.iter().copied().filter(|key| user.may_read(key)).collect();
                &readable
            }
            _ => keys,
        };
        if keys.is_empty() {
            return;
        }
        let mut array = Reply::default();
        array.bulks(keys);
        self.send(Some(array.into_bytes().into()));
    }

    fn invalidate_all(&self) {
        self.send(None);
    }
}

impl Notice {
    /// Those of its keys.
    pub fn bytes(&self) -> usize {
        match self {
            Notice::Invalid { keys: Some(keys), .. } => keys.len(),
            _ => 0,
        }
    }

    /// RESP2 has no pushes, so there it reaches only a subscriber, as a message.
    pub fn write(&self, reply: &mut Reply, is_subscriber: bool) {
        let has_pushes = reply.protocol == Protocol::Resp3;
        match self {
            Notice::RedirectBroken(id) if has_pushes => {
                reply.push(2);
                reply.bulk("tracking-redir-broken");
                reply.integer(id.0);
            }
            Notice::Invalid { keys, is_redirected }
                if has_pushes || (*is_redirected && is_subscriber) =>
            {
                let heading = if has_pushes { &["invalidate"][..] } else { &["message", CHANNEL] };
                reply.push(heading.len() + 1);
                heading.iter().for_each(|word| reply.bulk(word));
                match keys {
                    Some(keys) => reply.encoded(keys),
                    None => reply.null(),
                }
            }
            _ => {}
        }
    }
}
