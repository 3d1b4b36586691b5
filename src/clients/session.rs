//! The part of a connection's state that only the connection itself uses.

use std::sync::Arc;

use tokio::sync::watch;

use super::blocking::Blocked;
use super::client::Client;
use super::kind::ClientKind;
use super::output::Output;
use super::slow_pool::Permit;
use super::subscriptions::{ChannelKind, Subscriptions};
use super::tracking::Tracking;
use super::transaction::{Multi, Transaction};
use super::wait::Wait;
use super::writes::Writes;
use crate::acl::Login;
use crate::cluster::Publication;
use crate::config::{Settings, SharedSettings};
use crate::net::Transport;
use crate::observe::{CallCounts, CallSampler, Counter, Counts, Stats};
use crate::resp::{CommandSpec, Error, Flags, Limits, Protocol};
use crate::slot::Database;
use crate::store::{ImportSource, Lookups, SlotGuard, Store, Ticket, Version, Waiter};
use crate::util::time::{Ticks, UnixMillis};

/// The state of one connection, which only that connection uses.
pub struct Session {
    pub client: Arc<Client>,
    pub kind: ClientKind,
    /// Whether it applies writes that were accepted elsewhere, instead of a client's.
    pub is_replaying: bool,
    pub transport: Transport,
    pub login: Login,
    /// The settings as of the start of the batch.
    pub settings: Arc<Settings>,
    settings_source: watch::Receiver<Arc<Settings>>,
    pub modes: Modes,
    pub request: CurrentRequest,
    pub wait: Wait,
    pub multi: Multi,
    pub pushes: Pushes,
    pub output: Output,
    pub writes: Writes,
    pub stats: SessionStats,
}

/// The switches that a client sets with SELECT, ASKING, READONLY and CLIENT.
#[derive(Default)]
pub struct Modes {
    pub database: Database,
    /// Whether the client has shown that it knows of databases in a cluster: by SELECT, or by
    /// asking for `cluster-databases`, as valkey-cli does.
    pub knows_databases: bool,
    pub asking: bool,
    pub readonly: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    pub import_source: Option<ImportSource>,
    pub reply: ReplyMode,
}

/// The mode that CLIENT REPLY sets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    SkipNext,
}

/// The state of the request that is running, or that ran last.
pub struct CurrentRequest {
    pub command: Option<&'static CommandSpec>,
    /// The time, which is read once for each batch.
    pub now: UnixMillis,
    /// The time at which the last command ended, or the batch began.
    pub ticks: Ticks,
    /// The time that the calls of the connection's present turn have taken.
    pub turn_nanos: u64,
    /// Whether eviction before the request failed to bring the node within `maxmemory`.
    pub is_out_of_memory: bool,
    /// Whether the requests that reached other connections before this one's latest input have run.
    pub has_caught_up: bool,
    /// The request's age among those that wait.
    pub ticket: Ticket,
    /// The version of the wait queues from before the request's latest try.
    pub tried_at: Version,
    /// The permit that the request has waited for, until its next try takes or drops it.
    pub permit: Option<Permit>,
    pub in_script: bool,
    /// The running script or transaction, while it can be undone.
    pub attempt: Option<Box<Attempt>>,
}

/// A script or a transaction that can still be undone.
#[derive(Default)]
pub struct Attempt {
    /// The messages that it has published, which are held back until it ends.
    pub publications: Vec<Publication>,
    /// The reason why it must be undone. Nothing more of it runs once this is set.
    pub failure: Option<Error>,
}

/// The messages that the connection has asked to be sent besides its replies.
#[derive(Default)]
pub struct Pushes {
    pub subscriptions: Subscriptions,
    pub is_monitor: bool,
    pub tracking: Option<Box<Tracking>>,
}

/// The counts that the connection has not yet added to the node's totals.
#[derive(Default)]
pub struct SessionStats {
    pub counts: Counts,
    pub calls: CallCounts,
    /// Samples requests for the skew monitor. A session that replays writes has none, since those
    /// are no client's traffic.
    pub sampling: Option<CallSampler>,
}

impl Session {
    pub fn new(client: Arc<Client>, login: Login, settings: &SharedSettings) -> Session {
        client.details.lock().user_handle = Some(login.handle.clone());
        let mut settings_source = settings.subscribe();
        let settings = settings_source.borrow_and_update().clone();
        Session {
            client,
            kind: ClientKind::Normal,
            is_replaying: false,
            transport: Transport::default(),
            login,
            settings,
            settings_source,
            modes: Modes::default(),
            request: CurrentRequest {
                command: None,
                now: UnixMillis::now(),
                ticks: Ticks::now(),
                turn_nanos: 0,
                is_out_of_memory: false,
                has_caught_up: true,
                ticket: Ticket::NEWEST,
                tried_at: Version::default(),
                permit: None,
                in_script: false,
                attempt: None,
            },
            wait: Wait::None,
            multi: Multi::default(),
            pushes: Pushes::default(),
            output: Output::default(),
            writes: Writes::default(),
            stats: SessionStats::default(),
        }
    }

    /// Reads the clock, and picks up any change to the settings or to the user's permissions.
    #[inline]
    pub fn refresh(&mut self) {
        self.request.now = UnixMillis::now();
        self.refresh_settings();
        if self.login.is_outdated() {
            self.refresh_login();
        }
    }

    #[inline]
    fn refresh_settings(&mut self) {
        if self.settings_source.has_changed().unwrap_or(false) {
            self.settings = self.settings_source.borrow_and_update().clone();
        }
    }

    /// Picks up the user's new permissions. Closes the connection if the user was deleted, or has
    /// lost a channel that it subscribes to. Whoever changed the user closes such connections too,
    /// but may have missed one that was just logging in or subscribing.
    #[cold]
    fn refresh_login(&mut self) {
        self.login.refresh();
        let user = &self.login.user;
        let has_forbidden_subscription = |kind| {
            let names = self.pushes.subscriptions.names(kind);
            names.iter().any(|name| !user.may_subscribe(name, kind == ChannelKind::Pattern))
        };
        if user.is_deleted() || ChannelKind::ALL.into_iter().any(has_forbidden_subscription) {
            self.output.ends_requests = true;
        }
    }

    pub fn set_login(&mut self, login: Login) {
        self.client.details.lock().user_handle = Some(login.handle.clone());
        self.login = login;
    }

    /// Returns the current limits on the connection's input.
    pub fn limits(&mut self) -> Limits {
        self.refresh_settings();
        Limits {
            argument_bytes: self.settings.proto_max_bulk_len,
            buffered_bytes: self.settings.client_query_buffer_limit,
        }
    }

    /// Makes the connection's state and counts visible to CLIENT LIST and INFO.
    pub fn update_client_info(&mut self, stats: &Stats, protocol: Protocol) {
        self.flush_stats(stats);
        let mut details = self.client.details.lock();
        details.last_command = self.request.command.map(|command| command.name);
        details.last_active = self.request.now;
        details.protocol = protocol;
        details.is_internal = self.kind.is_internal();
        details.is_replica = self.kind.is_replica();
        details.is_paused = self.wait.is_paused();
        details.subscriptions = self.pushes.subscriptions.counts();
        details.monitoring = self.pushes.is_monitor;
        details.transaction = self.multi.transaction.as_ref().map(Transaction::size);
        details.watched_keys = self.multi.watched.len();
        details.database = self.modes.database;
        details.readonly = self.modes.readonly;
        details.no_touch = self.modes.no_touch;
        details.no_evict = self.modes.no_evict;
        details.is_import_source = self.is_import_source();
    }

    #[inline]
    pub fn is_import_source(&self) -> bool {
        self.modes.import_source.is_some()
    }

    /// Adds what the connection has counted to the node's totals.
    pub fn flush_stats(&mut self, stats: &Stats) {
        stats.counters.flush(self.client.worker, &mut self.stats.counts);
        stats.commands.flush(self.client.worker, &mut self.stats.calls);
    }

    /// Ends the running command in its slot, and counts its hits and misses.
    #[inline]
    pub fn end_command(&mut self, db: &mut SlotGuard<'_>) {
        self.count_lookups(db.end_command());
    }

    #[inline]
    pub fn count_lookups(&mut self, lookups: Lookups) {
        self.stats.counts.add(Counter::Hits, lookups.hits.into());
        self.stats.counts.add(Counter::Misses, lookups.misses.into());
    }

    /// Counts an error reply.
    pub fn count_error(&mut self, stats: &Stats, text: &[u8]) {
        self.stats.counts.add(Counter::ErrorReplies, 1);
        stats.commands.count_error(text);
    }

    /// Returns whether a parked request must be dropped as soon as the client hangs up. A client
    /// that gave up during a pause may have sent a newer write since, and a blocking pop would lose
    /// its element.
    pub fn must_check_for_hangup(&self) -> bool {
        self.wait.is_paused() || self.request.has_flag(Flags::BLOCKING)
    }

    /// Returns whether the client may send only a few commands, since RESP2 cannot tell a message
    /// from a reply.
    pub fn is_in_subscribed_mode(&self, protocol: Protocol) -> bool {
        !self.pushes.subscriptions.is_empty() && protocol == Protocol::Resp2
    }

    /// Returns whether CLIENT REPLY suppresses the reply of the command that has just run, which
    /// began in mode `before`. If that was the command to skip, replies are turned on again.
    pub fn suppresses_reply(&mut self, before: ReplyMode) -> bool {
        let is_silent = self.modes.reply != ReplyMode::On;
        if before == ReplyMode::SkipNext && !self.request.has_flag(Flags::SETS_REPLY_MODE) {
            self.modes.reply = ReplyMode::On;
        }
        is_silent
    }

    /// Blocks the connection on a request's keys.
    pub fn start_blocking(&mut self, blocked: Arc<Blocked>, waiter: Arc<dyn Waiter>) {
        self.client.details.lock().blocked = Some(blocked.clone());
        self.wait = Wait::Key { blocked, waiter, held_up: None };
    }

    /// Unblocks the connection, if it is blocked on keys. It does not wait for their slot.
    pub fn stop_blocking(&mut self, store: &Store) {
        if let Wait::Key { blocked, waiter, .. } = &self.wait {
            blocked.abandon();
            self.client.details.lock().blocked = None;
            let waiter = waiter.clone();
            store.clean_up(blocked.slot, self.request.now, move |db| db.remove_waiter(&*waiter));
            self.wait = Wait::None;
            self.request.ticket = Ticket::NEWEST;
        }
    }
}

impl CurrentRequest {
    /// Returns whether its command is known and has `flag`.
    #[inline]
    pub fn has_flag(&self, flag: Flags) -> bool {
        self.command.is_some_and(|command| command.flags.contains(flag))
    }

    /// Returns whether the running script or transaction is about to be undone.
    pub fn has_attempt_failed(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.failure.is_some())
    }
}
