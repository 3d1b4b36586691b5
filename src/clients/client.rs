//! The part of a connection's state that other threads can see and act on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::blocking::Blocked;
use super::idle_timer::IdleTimer;
use super::mailbox::{Mail, Mailbox};
use super::tracker::Tracker;
use crate::acl::{User, UserHandle};
use crate::net::{SocketAddress, arrival};
use crate::observe::LoggedCaller;
use crate::resp::{Error, Protocol};
use crate::slot::Database;
use crate::util::time::UnixMillis;

/// The number that CLIENT ID returns. It is never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// A connection, as other threads see it: for CLIENT LIST, CLIENT KILL and pushed messages.
pub struct Client {
    pub id: ClientId,
    pub address: SocketAddress,
    pub local_address: SocketAddress,
    /// The socket's file descriptor, or -1 if there is no socket.
    fd: i32,
    /// The index of the worker that serves the connection.
    pub worker: usize,
    connected_at: UnixMillis,
    /// What CLIENT LIST shows. This lock and the mailbox's are taken while slots are locked, so no
    /// other lock may be taken under either.
    pub details: Mutex<Details>,
    pub(super) mailbox: Mutex<Mailbox>,
    shared: Arc<Shared>,
    /// The memory of the query buffer, as the connection last reported it.
    input_bytes: AtomicUsize,
    /// The memory of the output buffer, as the connection last reported it.
    output_bytes: AtomicUsize,
    /// The memory that the views of its streamed replies keep alive.
    view_bytes: AtomicUsize,
    /// Whether `unread` is set.
    is_behind: AtomicBool,
    /// It is set from when the socket is full until all output has been sent.
    unread: Mutex<Option<UnreadReplies>>,
    pub idle_timer: IdleTimer,
    killed: AtomicBool,
    /// Whether the connection is closing or closed, and so will collect no more mail.
    gone: AtomicBool,
    /// Whether it has ever turned tracking on, or been the REDIRECT target of a client that did.
    expects_invalidations: AtomicBool,
    /// Wakes the connection's task when it is killed or gets mail.
    waker: AtomicWaker,
}

/// What all clients of a node share.
#[derive(Default)]
pub(super) struct Shared {
    /// The size at which a mailbox overflows.
    pub mailbox_limit_bytes: AtomicUsize,
    /// The memory of the clients that are behind with their replies.
    pub behind_bytes: AtomicUsize,
    /// The number of `BlockedGuard`s.
    pub blocked_clients: AtomicUsize,
}

/// What is known of a client that is behind with its replies.
struct UnreadReplies {
    since: Instant,
    /// What it adds to `Shared::behind_bytes`.
    bytes: usize,
    /// The bytes that the kernel had yet to send at the last look, and since when.
    send_queue: Option<(usize, Instant)>,
}

/// Counts its client in INFO's `blocked_clients` until it is dropped.
pub struct BlockedGuard(Arc<Shared>);

impl Drop for BlockedGuard {
    fn drop(&mut self) {
        self.0.blocked_clients.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A connection's state for CLIENT LIST, as of the end of its last batch of requests.
#[derive(Default)]
pub struct Details {
    /// The user that it is logged in as.
    pub user_handle: Option<UserHandle>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// Whether it has sent CLIENT CAPA redirect.
    pub handles_redirects: bool,
    pub last_command: Option<&'static str>,
    pub last_active: UnixMillis,
    pub protocol: Protocol,
    /// The number of commands queued since MULTI, and their size in bytes.
    pub transaction: Option<(usize, usize)>,
    pub watched_keys: usize,
    /// Its latest request that blocked on a key. That wait may have ended.
    pub blocked: Option<Arc<Blocked>>,
    /// Lets CLIENT UNBLOCK end a WAIT, with or without an error. It is closed once the WAIT is
    /// over.
    pub unblock: Option<oneshot::Sender<Option<Error>>>,
    /// Whether its next request waits for a pause of clients to end.
    pub is_paused: bool,
    pub is_replica: bool,
    pub is_primary: bool,
    /// The numbers of its subscriptions to channels, to patterns and to shard channels.
    pub subscriptions: [usize; 3],
    pub monitoring: bool,
    pub database: Database,
    pub readonly: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    pub is_import_source: bool,
    /// Whether its `ClientKind` is other than `Normal`.
    pub is_internal: bool,
    pub tracker: Option<Arc<Tracker>>,
}

impl Details {
    /// Returns whether the client is blocked by WAIT or by a pause, rather than on a key.
    fn is_waiting(&self) -> bool {
        self.is_paused || self.unblock.as_ref().is_some_and(|interrupt| !interrupt.is_closed())
    }

    /// Returns whether `maxmemory-clients` never evicts this client.
    pub(super) fn is_exempt_from_eviction(&self) -> bool {
        self.no_evict || self.is_internal || self.is_primary
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

impl Client {
    pub(super) fn new(
        id: ClientId,
        address: SocketAddress,
        local_address: SocketAddress,
        fd: i32,
        worker: usize,
        shared: Arc<Shared>,
    ) -> Client {
        let now = UnixMillis::now();
        Client {
            id,
            address,
            local_address,
            fd,
            worker,
            mailbox: Mutex::default(),
            shared,
            connected_at: now,
            details: Mutex::new(Details { last_active: now, ..Details::default() }),
            input_bytes: AtomicUsize::new(0),
            output_bytes: AtomicUsize::new(0),
            view_bytes: AtomicUsize::new(0),
            is_behind: AtomicBool::new(false),
            unread: Mutex::default(),
            idle_timer: IdleTimer::default(),
            killed: AtomicBool::new(false),
            gone: AtomicBool::new(false),
            expects_invalidations: AtomicBool::new(false),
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

    /// Returns the address and the name that the command logs show for this client.
    pub fn as_logged_caller(&self) -> LoggedCaller {
        LoggedCaller { address: self.address.clone(), name: self.details.lock().name.clone() }
    }

    /// Returns the current version of its user. There is none until the connection has its session.
    pub fn user(&self) -> Option<Arc<User>> {
        self.details.lock().user_handle.as_ref().map(|user_handle| user_handle.borrow().clone())
    }

    pub fn is_local(&self) -> bool {
        self.address.ip().is_loopback()
    }

    /// Returns whether the client has closed its end. This asks the kernel, which knows before the
    /// connection's task does. The socket must still be open.
    pub fn has_hung_up(&self) -> bool {
        arrival::has_hung_up(self.fd)
    }

    /// Returns whether the client has been killed. It also registers `waker`, which is woken by a
    /// later kill and by new mail.
    pub fn is_killed(&self, waker: &Waker) -> bool {
        self.waker.register(waker);
        self.killed.load(Ordering::Acquire)
    }

    /// Waits until the client is killed.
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

    pub(super) fn expect_invalidations(&self) {
        self.expects_invalidations.store(true, Ordering::Release);
    }

    #[inline]
    pub(super) fn expects_invalidations(&self) -> bool {
        self.expects_invalidations.load(Ordering::Acquire)
    }

    /// Queues a message for the connection to send, and wakes it if need be.
    pub fn post(&self, mail: Mail) {
        let needs_waking =
            self.mailbox.lock().add(mail, self.shared.mailbox_limit_bytes.load(Ordering::Relaxed));
        if needs_waking {
            self.waker.wake();
        }
    }

    pub fn count_as_blocked(&self) -> BlockedGuard {
        self.shared.blocked_clients.fetch_add(1, Ordering::Relaxed);
        BlockedGuard(self.shared.clone())
    }

    /// Returns its latest request that blocked on a key. That wait may have ended.
    pub(super) fn blocked(&self) -> Option<Arc<Blocked>> {
        self.details.lock().blocked.clone()
    }

    pub fn has_mail(&self) -> bool {
        !self.mailbox.lock().is_empty()
    }

    /// Stores the memory of the query buffer and of the output buffer, for other threads to read.
    #[inline]
    pub fn record_buffers(&self, input_bytes: usize, output_bytes: usize) {
        self.input_bytes.store(input_bytes, Ordering::Relaxed);
        self.output_bytes.store(output_bytes, Ordering::Relaxed);
        if self.is_behind() {
            self.update_behind_bytes();
        }
    }

    /// Records that the memory which one of its views keeps alive has changed.
    pub(super) fn record_view(&self, old_bytes: usize, new_bytes: usize) {
        if new_bytes != old_bytes {
            self.view_bytes.fetch_add(new_bytes.wrapping_sub(old_bytes), Ordering::Relaxed);
            self.update_behind_bytes();
        }
    }

    /// Returns whether its socket has been full, and some of its output is still unsent.
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.is_behind.load(Ordering::Relaxed)
    }

    /// Records an attempt to write, and whether it found the socket full.
    #[inline]
    pub fn record_write(&self, is_full: bool) {
        if is_full && !self.is_behind() {
            *self.unread.lock() =
                Some(UnreadReplies { since: Instant::now(), bytes: 0, send_queue: None });
            self.is_behind.store(true, Ordering::Relaxed);
        } else if !is_full
            && self.is_behind()
            && let Some(unread) = &mut *self.unread.lock()
        {
            unread.send_queue = None;
        }
    }

    /// Records that no output is left to send.
    #[inline]
    pub fn record_all_sent(&self) {
        if self.is_behind()
            && let Some(unread) = self.unread.lock().take()
        {
            self.is_behind.store(false, Ordering::Relaxed);
            self.shared.behind_bytes.fetch_sub(unread.bytes, Ordering::Relaxed);
        }
    }

    fn update_behind_bytes(&self) {
        let Some(unread) = &mut *self.unread.lock() else { return };
        // The others must not be held back for a client that is never closed.
        let bytes = if self.details.lock().is_exempt_from_eviction() {
            0
        } else {
            self.input_bytes.load(Ordering::Relaxed) + self.reply_bytes()
        };
        let growth = bytes.wrapping_sub(std::mem::replace(&mut unread.bytes, bytes));
        if growth != 0 {
            self.shared.behind_bytes.fetch_add(growth, Ordering::Relaxed);
        }
    }

    pub(super) fn time_behind(&self) -> Duration {
        self.unread.lock().as_ref().map_or(Duration::ZERO, |unread| unread.since.elapsed())
    }

    /// Returns for how long a client that is behind has read nothing, counted from the first call.
    /// It asks the kernel, since a socket takes more only after much of its buffer has drained.
    pub(super) fn measure_time_unread(&self) -> Duration {
        let Some(unread) = &mut *self.unread.lock() else { return Duration::ZERO };
        let queued = arrival::unsent_bytes(self.fd);
        unread.send_queue.take_if(|(before, _)| *before != queued);
        unread.send_queue.get_or_insert((queued, Instant::now())).1.elapsed()
    }

    /// Returns the memory that counts toward `maxmemory-clients`.
    pub(super) fn evictable_bytes(&self) -> usize {
        let is_exempt_from_eviction = self.details.lock().is_exempt_from_eviction();
        if is_exempt_from_eviction {
            0
        } else {
            self.input_memory_bytes() + self.output_memory_bytes()
        }
    }

    /// Returns the memory of the query buffer and of the commands queued since MULTI.
    pub(super) fn input_memory_bytes(&self) -> usize {
        let queued = self.details.lock().transaction.map_or(0, |(_, bytes)| bytes);
        self.input_bytes.load(Ordering::Relaxed) + queued
    }

    /// Returns the memory of the replies and of the mailbox.
    pub(super) fn output_memory_bytes(&self) -> usize {
        self.reply_bytes() + self.mailbox.lock().memory_bytes()
    }

    /// Returns the memory of the output buffer, and what its views keep alive.
    fn reply_bytes(&self) -> usize {
        self.output_bytes.load(Ordering::Relaxed) + self.view_bytes.load(Ordering::Relaxed)
    }

    /// Returns the time since it connected.
    pub fn age(&self, now: UnixMillis) -> Duration {
        now - self.connected_at
    }

    /// Returns the time since its last request.
    pub fn idle_time(&self, now: UnixMillis) -> Duration {
        now - self.details.lock().last_active
    }

    /// Returns the letters of its `flags` in CLIENT LIST.
    pub fn flags(&self) -> String {
        let is_blocked = self.blocked().is_some_and(|blocked| blocked.is_waiting());
        let details = self.details.lock();
        let tracker = &details.tracker;
        let letters = [
            (details.monitoring, 'O'),
            (details.is_replica, 'S'),
            (details.is_primary, 'M'),
            (details.is_subscriber(), 'P'),
            (details.transaction.is_some(), 'x'),
            (is_blocked || details.is_waiting(), 'b'),
            (tracker.is_some(), 't'),
            (tracker.as_ref().is_some_and(|tracker| tracker.is_broken()), 'R'),
            (tracker.as_ref().is_some_and(|tracker| tracker.is_broadcast), 'B'),
            (self.address.is_unix(), 'U'),
            (details.readonly, 'r'),
            (details.no_evict, 'e'),
            (details.no_touch, 'T'),
            (details.is_import_source, 'I'),
        ];
        let flags: String =
            letters.iter().filter(|(set, _)| *set).map(|(_, letter)| letter).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }

    /// Returns its line in CLIENT LIST.
    pub fn describe(&self, now: UnixMillis) -> String {
        let Client { id: ClientId(id), address, local_address, fd, .. } = self;
        let flags = self.flags();
        let age = self.age(now).as_secs();
        let idle = self.idle_time(now).as_secs();
        let tracker = self.details.lock().tracker.clone();
        let redirect = Tracker::redirect_id(tracker.as_deref());
        let user = self.user();
        let user =
            user.as_ref().map_or("default".into(), |user| String::from_utf8_lossy(&user.name));
        let details = self.details.lock();
        let Details { name, library_name, library_version, watched_keys, .. } = &*details;
        let (queued, queued_bytes) =
            details.transaction.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        let database = details.database;
        let [sub, psub, ssub] = details.subscriptions;
        let input = self.input_bytes.load(Ordering::Relaxed);
        let output = self.reply_bytes();
        let total = input + output + queued_bytes;
        let command = details.last_command.unwrap_or("NULL");
        format!(
            "id={id} addr={address} laddr={local_address} fd={fd} name={name} age={age} idle={idle} \
             flags={flags} db={database} sub={sub} psub={psub} ssub={ssub} multi={queued} watch={watched_keys} qbuf={input} \
             qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={output} tot-mem={total} events=r \
             cmd={command} user={user} redir={redirect} resp={} lib-name={library_name} lib-ver={library_version}\n",
            details.protocol as u8,
        )
    }
}
