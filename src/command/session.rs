//! One connection's state, as commands see it.

use std::pin::Pin;
use std::sync::Arc;

use tokio::sync::watch;

use super::acl::Login;
use super::atomic::Attempt;
use super::blocking::Blocked;
use super::client::{Backlog, Client, Tracking};
use super::cluster::ImportRequest;
use super::error::Error;
use super::keys::parcel::Parcel;
use super::order::Earlier;
use super::pending::Pending;
use super::persistence::Exposure;
use super::pubsub::Subscriptions;
use super::replication::SyncRequest;
use super::server::Server;
use super::skew::{Following, Sampling};
use super::spec::{Command, Flags, Group};
use super::stats::{Counter, Counts};
use super::trace::Calls;
use crate::config::Settings;
use crate::net::Transport;
use crate::resp::{Args, Limits, OwnedArgs, Protocol};
use crate::slot::Slot;
use crate::store::{Lessee, Locks, ReplOffset, SlotGuard, Watch};
use crate::util::time::{Moment, Ticks, UnixMillis};

pub struct Session {
    pub client: Arc<Client>,
    pub transport: Transport,
    pub login: Login,
    pub settings: Arc<Settings>,
    settings_source: watch::Receiver<Arc<Settings>>,
    /// Read once for a window of requests.
    pub now: UnixMillis,
    /// When the last command ended, or the window of requests began.
    pub ticks: Ticks,
    pub counts: Counts,
    pub calls: Calls,
    /// Writes that are replayed are no traffic.
    pub(super) sampling: Option<Sampling>,
    pub last_command: Option<&'static Command>,
    pub asking: bool,
    pub readonly: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    /// Eviction before the running request could not bring the node within `maxmemory`.
    pub is_out_of_memory: bool,
    pub reply_mode: ReplyMode,
    pub closing: bool,
    pub blocked: Option<Arc<Blocked>>,
    pub pending: Option<Pending>,
    pub(super) earlier: Earlier,
    /// Its next request waits for a pause to end.
    pub is_paused: bool,
    /// Since when its next request has waited for a copy.
    pub(super) parked_at: Option<Moment>,
    /// It is another node's, which borrows keys.
    pub(super) lessee: Option<Arc<Lessee>>,
    /// Its replies confirm that keys have arrived or left in a move, so they wait until that is secured.
    pub has_moved_keys: bool,
    /// A place in the journal that is behind its last write.
    pub(super) journaled: u64,
    pub sync: Option<Box<SyncRequest>>,
    pub import: Option<Box<ImportRequest>>,
    pub(super) parcel: Option<Box<Parcel>>,
    pub(super) following: Option<Box<Following>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub monitoring: bool,
    pub(super) tracking: Option<Box<Tracking>>,
    /// At most so much of its unsent output is invalidations.
    pub(super) notice_bytes: usize,
    pub in_script: bool,
    /// It is there while the running script or transaction can be undone.
    pub(super) attempt: Option<Box<Attempt>>,
    pub backlog: Backlog,
    /// The end of its last write in the feed.
    pub written: ReplOffset,
    pub(super) exposure: Exposure,
    pub transaction: Option<Transaction>,
    pub watch: Arc<Watch>,
    pub watched: Vec<(Slot, Box<[u8]>)>,
    /// No further reply is sent until these are done, as when a change must reach the disk first.
    pub gates: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    SkipNext,
}

/// What MULTI has queued.
pub struct Transaction {
    pub queued: Vec<(&'static Command, OwnedArgs)>,
    /// The flags of all the queued commands.
    pub flags: Flags,
    pub spoiled: bool,
    memory_bytes: usize,
}

impl Transaction {
    pub fn new() -> Transaction {
        Transaction { queued: Vec::new(), flags: Flags::empty(), spoiled: false, memory_bytes: 0 }
    }

    pub fn has_script(&self) -> bool {
        self.queued.iter().any(|(command, _)| command.group == Group::Scripting)
    }

    /// Returns the memory that the transaction now takes.
    pub fn push(&mut self, command: &'static Command, args: Args<'_>) -> usize {
        // Nothing of a spoiled transaction will run.
        if !self.spoiled {
            let args = args.to_owned();
            self.memory_bytes += args.memory_bytes();
            self.flags |= command.flags;
            self.queued.push((command, args));
        }
        self.memory_bytes
    }
}

impl Session {
    pub fn new(server: &Server, client: Arc<Client>) -> Session {
        let mut settings_source = server.settings.subscribe();
        let settings = settings_source.borrow_and_update().clone();
        Session {
            sampling: Some(Sampling::new(server, client.worker)),
            login: Login::new(server, &client),
            client,
            transport: Transport::default(),
            settings,
            settings_source,
            now: UnixMillis::now(),
            ticks: Ticks::now(),
            counts: Counts::default(),
            calls: Calls::default(),
            last_command: None,
            asking: false,
            readonly: false,
            no_touch: false,
            no_evict: false,
            is_out_of_memory: false,
            reply_mode: ReplyMode::On,
            closing: false,
            blocked: None,
            pending: None,
            earlier: Earlier::Done,
            is_paused: false,
            parked_at: None,
            lessee: None,
            has_moved_keys: false,
            journaled: 0,
            sync: None,
            import: None,
            parcel: None,
            following: None,
            subscriptions: None,
            monitoring: false,
            tracking: None,
            notice_bytes: 0,
            in_script: false,
            attempt: None,
            backlog: Backlog::Within,
            written: ReplOffset::default(),
            exposure: Exposure::default(),
            transaction: None,
            watch: Arc::default(),
            watched: Vec::new(),
            gates: Vec::new(),
        }
    }

    /// Reads the clock, and any settings or rights that changed.
    #[inline]
    pub fn refresh(&mut self) {
        self.now = UnixMillis::now();
        self.refresh_settings();
        self.refresh_login();
    }

    /// Notes that more requests have been read, which other connections' requests may have preceded.
    pub fn note_input(&mut self) {
        self.earlier = Earlier::Unknown;
    }

    /// Whether its next request must not run if its client has left while the request was parked. One
    /// that gave up during a pause may have written anew, and a pop would lose its element.
    pub fn needs_its_client(&self) -> bool {
        self.is_paused || self.last_command.is_some_and(|it| it.flags.contains(Flags::BLOCKING))
    }

    pub fn limits(&mut self) -> Limits {
        self.refresh_settings();
        Limits {
            argument_bytes: self.settings.proto_max_bulk_len,
            buffered_bytes: self.settings.client_query_buffer_limit,
        }
    }

    #[inline]
    fn refresh_settings(&mut self) {
        if self.settings_source.has_changed().unwrap_or(false) {
            self.settings = self.settings_source.borrow_and_update().clone();
        }
    }

    /// Makes the connection's state and counts visible to CLIENT LIST and INFO.
    pub fn publish(&mut self, server: &Server, protocol: Protocol) {
        self.hand_in(server);
        let mut details = self.client.details.lock();
        details.last_command = self.last_command.map(|command| command.name);
        details.last_active = self.now;
        details.protocol = protocol;
        details.is_link = self.is_link();
        (details.is_paused, details.is_replica) = (self.is_paused, self.is_replica());
        (details.subscriptions, details.monitoring) = (self.subscription_counts(), self.monitoring);
        details.transaction =
            self.transaction.as_ref().map(|it| (it.queued.len(), it.memory_bytes));
        (details.readonly, details.no_touch, details.no_evict) =
            (self.readonly, self.no_touch, self.no_evict);
    }

    /// Lets go of all that the connection held.
    pub fn close(&mut self, server: &Server) {
        self.stop_waiting(server);
        self.end_transaction(&mut Locks::new(&server.store, self.now));
        self.stop_listening(server);
        self.hand_in(server);
        server.clients.remove(self.client.id);
    }

    /// Comes when no lock is held.
    #[inline]
    pub(super) fn announce_writes(&mut self, server: &Server) {
        if let Some(end) = server.store.feed.announce_commits() {
            self.note_write(server, end);
        }
    }

    /// For WAIT.
    pub(super) fn note_write(&mut self, server: &Server, end: ReplOffset) {
        (self.written, self.journaled) = (end, server.store.feed.journal_end());
    }

    /// Whether the running script or transaction is about to be undone.
    pub(super) fn has_attempt_failed(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.failure.is_some())
    }

    pub fn is_replica(&self) -> bool {
        self.sync.as_ref().is_some_and(|request| request.ask.is_some())
    }

    fn hand_in(&mut self, server: &Server) {
        server.stats.hand_in(self.client.worker, &mut self.counts);
        server.calls.hand_in(self.client.worker, &mut self.calls);
    }

    /// RESP2 cannot tell a message from a reply, so it allows a subscriber only a few commands.
    pub(super) fn is_in_subscribed_mode(&self, protocol: Protocol) -> bool {
        self.subscriptions.is_some() && protocol == Protocol::Resp2
    }

    pub(super) fn start_waiting(&mut self, blocked: Arc<Blocked>) {
        self.client.details.lock().blocked = Some(blocked.clone());
        self.blocked = Some(blocked);
    }

    pub fn stop_waiting(&mut self, server: &Server) {
        if let Some(blocked) = self.blocked.take() {
            blocked.abandon();
            self.client.details.lock().blocked = None;
            server.store.lock(blocked.slot, self.now).remove_waiter(&*blocked);
        }
    }

    #[inline]
    pub(super) fn count_lookups(&mut self, db: &mut SlotGuard<'_>) {
        let lookups = db.end_command();
        self.counts.add(Counter::Hits, lookups.hits.into());
        self.counts.add(Counter::Misses, lookups.misses.into());
    }

    pub(super) fn count_error(&mut self, server: &Server, text: &[u8]) {
        self.counts.add(Counter::ErrorReplies, 1);
        server.calls.count_error(text);
    }

    /// Whether CLIENT REPLY suppresses the reply of a command that began in mode `before`.
    pub(super) fn silences(&mut self, before: ReplyMode) -> bool {
        let set_mode = self
            .last_command
            .is_some_and(|command| matches!(command.name, "client|reply" | "reset"));
        let silent = self.reply_mode != ReplyMode::On;
        if before == ReplyMode::SkipNext && !set_mode {
            self.reply_mode = ReplyMode::On;
        }
        silent
    }

    /// Makes the coming EXEC fail because of `error`, and passes that on.
    pub(super) fn spoil_transaction(&mut self, error: Error) -> Error {
        if let Some(transaction) =
            self.transaction.as_mut().filter(|_| !matches!(error, Error::Busy))
        {
            *transaction = Transaction { spoiled: true, ..Transaction::new() };
        }
        error
    }

    pub(super) fn end_transaction(&mut self, locks: &mut Locks<'_>) -> Option<Transaction> {
        self.unwatch(locks);
        self.transaction.take()
    }

    pub(super) fn unwatch(&mut self, locks: &mut Locks<'_>) {
        if !self.watched.is_empty() {
            let watch = std::mem::take(&mut self.watch);
            for (slot, key) in self.watched.drain(..) {
                locks.with(slot, |db| db.unwatch(&key, &watch));
            }
        }
    }
}
