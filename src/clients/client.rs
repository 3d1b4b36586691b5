//! A connection, as other connections see it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Poll, Waker};

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::blocking::Blocked;
use super::idleness::Idleness;
use super::mailbox::{Mail, Mailbox};
use super::tracker::Tracker;
use crate::acl::{Account, User};
use crate::net::arrival;
use crate::observe::SlowCaller;
use crate::resp::{Error, Protocol};
use crate::util::time::UnixMillis;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// What other threads may know of a connection, and do to it.
pub struct Client {
    pub id: ClientId,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    descriptor: i32,
    pub worker: usize,
    connected: UnixMillis,
    /// Taken under slots' locks, so no other lock may be taken under this or the mailbox.
    pub details: Mutex<Details>,
    pub(super) mailbox: Mutex<Mailbox>,
    mail_limit_bytes: Arc<AtomicUsize>,
    input_bytes: AtomicUsize,
    output_bytes: AtomicUsize,
    pub idleness: Idleness,
    killed: AtomicBool,
    /// It will collect no more mail.
    gone: AtomicBool,
    /// It has turned tracking on, or has been named to get the invalidations of one that did.
    expects_notices: AtomicBool,
    waker: AtomicWaker,
}

/// As of the end of the connection's last batch of requests.
#[derive(Default)]
pub struct Details {
    pub account: Option<Account>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub last_command: Option<&'static str>,
    pub last_active: UnixMillis,
    pub protocol: Protocol,
    /// How many commands are queued, and in how many bytes.
    pub transaction: Option<(usize, usize)>,
    pub blocked: Option<Arc<Blocked>>,
    /// Ends a WAIT, with or without an error. It is closed once that is over.
    pub waiting: Option<oneshot::Sender<Option<Error>>>,
    pub is_paused: bool,
    pub is_replica: bool,
    pub is_primary: bool,
    /// To channels, to patterns and to shard channels.
    pub subscriptions: [usize; 3],
    pub monitoring: bool,
    pub readonly: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    pub is_link: bool,
    pub tracker: Option<Arc<Tracker>>,
}

impl Details {
    /// For something other than a key.
    pub(super) fn is_waiting(&self) -> bool {
        self.is_paused || self.waiting.as_ref().is_some_and(|interrupt| !interrupt.is_closed())
    }

    /// From `maxmemory-clients`.
    pub(super) fn is_exempt(&self) -> bool {
        self.no_evict || self.is_link || self.is_primary
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

impl Client {
    pub(super) fn new(
        id: ClientId,
        address: SocketAddr,
        local_address: SocketAddr,
        descriptor: i32,
        worker: usize,
        mail_limit_bytes: Arc<AtomicUsize>,
    ) -> Client {
        let now = UnixMillis::now();
        Client {
            id,
            address,
            local_address,
            descriptor,
            worker,
            mailbox: Mutex::default(),
            mail_limit_bytes,
            connected: now,
            details: Mutex::new(Details { last_active: now, ..Details::default() }),
            input_bytes: AtomicUsize::new(0),
            output_bytes: AtomicUsize::new(0),
            idleness: Idleness::default(),
            killed: AtomicBool::new(false),
            gone: AtomicBool::new(false),
            expects_notices: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        }
    }

    /// Tells the connection to close.
    pub(super) fn kill(&self) {
        // Nothing may be popped for it from now on.
        let blocked = self.blocked();
        self.killed.store(true, Ordering::Release);
        if let Some(blocked) = blocked {
            blocked.abandon();
        }
        self.waker.wake();
    }

    /// Returns how the slow log names it.
    pub fn as_slow_caller(&self) -> SlowCaller {
        SlowCaller { address: self.address, name: self.details.lock().name.clone() }
    }

    /// As it is now. There is none until the connection has its session.
    pub fn user(&self) -> Option<Arc<User>> {
        self.details.lock().account.as_ref().map(|account| account.borrow().clone())
    }

    pub fn is_local(&self) -> bool {
        self.address.ip().is_loopback()
    }

    /// Asks the kernel, which knows before the connection does. Its socket must still be open.
    pub fn has_hung_up(&self) -> bool {
        arrival::has_hung_up(self.descriptor)
    }

    /// If it is not killed yet, `waker` is woken when it is, and when it gets mail.
    pub fn is_killed(&self, waker: &Waker) -> bool {
        self.waker.register(waker);
        self.killed.load(Ordering::Acquire)
    }

    pub async fn killed(&self) {
        let poll =
            |waker: &Waker| if self.is_killed(waker) { Poll::Ready(()) } else { Poll::Pending };
        std::future::poll_fn(|cx| poll(cx.waker())).await;
    }

    pub fn mark_gone(&self) {
        self.gone.store(true, Ordering::Release);
    }

    pub fn is_gone(&self) -> bool {
        self.gone.load(Ordering::Acquire)
    }

    pub(super) fn expect_notices(&self) {
        self.expects_notices.store(true, Ordering::Release);
    }

    #[inline]
    pub(super) fn expects_notices(&self) -> bool {
        self.expects_notices.load(Ordering::Acquire)
    }

    pub fn post(&self, mail: Mail) {
        let needs_waking =
            self.mailbox.lock().add(mail, self.mail_limit_bytes.load(Ordering::Relaxed));
        if needs_waking {
            self.waker.wake();
        }
    }

    /// Its latest blocking request, whose wait may have ended.
    pub(super) fn blocked(&self) -> Option<Arc<Blocked>> {
        self.details.lock().blocked.clone()
    }

    pub fn has_mail(&self) -> bool {
        !self.mailbox.lock().is_empty()
    }

    pub fn record_buffers(&self, input_bytes: usize, output_bytes: usize) {
        self.input_bytes.store(input_bytes, Ordering::Relaxed);
        self.output_bytes.store(output_bytes, Ordering::Relaxed);
    }

    /// What counts toward `maxmemory-clients`.
    pub(super) fn evictable_bytes(&self) -> usize {
        let is_exempt = self.details.lock().is_exempt();
        if is_exempt { 0 } else { self.held_input_bytes() + self.held_output_bytes() }
    }

    pub(super) fn held_input_bytes(&self) -> usize {
        let queued = self.details.lock().transaction.map_or(0, |(_, bytes)| bytes);
        self.input_bytes.load(Ordering::Relaxed) + queued
    }

    pub(super) fn held_output_bytes(&self) -> usize {
        self.output_bytes.load(Ordering::Relaxed) + self.mailbox.lock().memory_bytes()
    }

    fn buffer_bytes(&self) -> [usize; 2] {
        [&self.input_bytes, &self.output_bytes].map(|bytes| bytes.load(Ordering::Relaxed))
    }

    /// Its line in CLIENT LIST.
    pub fn describe(&self, now: UnixMillis) -> String {
        let Client { id: ClientId(id), address, local_address, descriptor, .. } = self;
        let is_blocked = self.blocked().is_some_and(|blocked| blocked.is_waiting());
        let tracker = self.details.lock().tracker.clone();
        let redirect = Tracker::describe_redirect(tracker.as_deref());
        let user = self.user();
        let user = user.as_ref().map_or("default".into(), |it| String::from_utf8_lossy(&it.name));
        let details = self.details.lock();
        let Details { name, library_name, library_version, .. } = &*details;
        let letters = [
            (details.monitoring, 'O'),
            (details.is_replica, 'S'),
            (details.is_primary, 'M'),
            (details.is_subscriber(), 'P'),
            (details.transaction.is_some(), 'x'),
            (is_blocked || details.is_waiting(), 'b'),
            (tracker.is_some(), 't'),
            (tracker.as_ref().is_some_and(|it| it.is_broken()), 'R'),
            (tracker.as_ref().is_some_and(|it| it.is_broadcast), 'B'),
            (details.readonly, 'r'),
            (details.no_evict, 'e'),
            (details.no_touch, 'T'),
        ];
        let flags: String =
            letters.iter().filter(|(set, _)| *set).map(|(_, letter)| letter).collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let (age, idle) = ((now - self.connected).as_secs(), (now - details.last_active).as_secs());
        let (queued, queued_bytes) =
            details.transaction.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        let [sub, psub, ssub] = details.subscriptions;
        let [input, output] = self.buffer_bytes();
        let (total, command) =
            (input + output + queued_bytes, details.last_command.unwrap_or("NULL"));
        format!(
            "id={id} addr={address} laddr={local_address} fd={descriptor} name={name} age={age} idle={idle} \
             flags={flags} db=0 sub={sub} psub={psub} ssub={ssub} multi={queued} qbuf={input} qbuf-free=0 argv-mem=0 \
             multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={output} tot-mem={total} events=r cmd={command} \
             user={user} redir={redirect} resp={} lib-name={library_name} lib-ver={library_version}\n",
            details.protocol as u8,
        )
    }
}
