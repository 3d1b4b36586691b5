//! What each call of a command leaves behind: statistics, the slow log, and lines for monitors.
//!
//! A call costs one reading of the processor's counter, as its end is the next one's start, and
//! writes to no memory that another thread uses unless it is slow or somebody monitors.

mod calls;
mod latency;
mod monitor;
mod slowlog;

use std::time::Duration;

use super::client::Client;
use super::error::{Error, Result};
use super::server::Server;
use super::session::Session;
use super::spec::{Command, Flags};
use crate::config::Settings;
use crate::latency::{Event, SPIKES};
use crate::resp::{Args, Reply};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::Ticks;
pub use calls::{CallStats, Calls, Usage};
pub use monitor::Monitors;
pub use slowlog::SlowLog;

const SECRET_SETTINGS: [&str; 7] = [
    "requirepass",
    "primaryuser",
    "primaryauth",
    "masteruser",
    "masterauth",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

pub fn commands() -> Vec<Command> {
    vec![latency::command(), monitor::command(), slowlog::command()]
}

/// A command and its words.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
}

/// The readings when a call began.
#[derive(Clone, Copy)]
pub struct Start {
    ticks: Ticks,
    odometer: u64,
}

impl Start {
    #[inline]
    pub fn now(session: &Session, reply: &Reply) -> Start {
        Start { ticks: session.ticks, odometer: reply.odometer() }
    }
}

impl<'a> Call<'a> {
    /// Comes before the call's slots are unlocked, so that monitors see each slot's true order.
    #[inline]
    pub fn record(
        self,
        server: &Server,
        session: &mut Session,
        start: Start,
        reply: &Reply,
        result: &Result,
    ) {
        session.ticks = Ticks::now();
        match result {
            Err(Error::Busy) => return,
            Err(error) if error.is_about_routing() => return session.calls.reject(self.command),
            _ => {}
        }
        if server.monitors.any() && !self.command.flags.contains(Flags::SKIP_MONITOR) {
            server.monitors.show(self, session);
        }
        let nanos = session.ticks.nanos_since(start.ticks);
        if session.settings.skew_tracking
            && let Some(sampling) = &mut session.sampling
        {
            let reply_bytes = reply.odometer().wrapping_sub(start.odometer);
            sampling.offer(&self, nanos, reply_bytes, session.in_script);
        }
        // One that waits is counted when its wait ends.
        if session.blocked.is_none() {
            session.calls.count(self.command, nanos, result.is_err(), &session.settings);
            self.log_if_slow(server, &session.client, &session.settings, nanos);
            // The rest of its window must not set deadlines by a clock that was read before it.
            if nanos > 1_000_000 {
                session.refresh();
            }
        }
    }

    /// For a call whose wait has ended, on whichever thread ended it.
    pub fn record_served(self, server: &Server, client: &Client, nanos: u64, failed: bool) {
        let (mut calls, settings) = (Calls::default(), server.settings.borrow().clone());
        calls.count(self.command, nanos, failed, &settings);
        server.calls.hand_in(client.worker, &mut calls);
        self.log_if_slow(server, client, &settings, nanos);
    }

    #[inline]
    fn log_if_slow(self, server: &Server, client: &Client, settings: &Settings, nanos: u64) {
        let micros = nanos / 1000;
        if micros >= 1000 {
            let is_fast = self.command.flags.contains(Flags::FAST);
            let event = if is_fast { Event::FastCommand } else { Event::Command };
            SPIKES.note(event, Duration::from_nanos(nanos));
        }
        if u64::try_from(settings.slowlog_log_slower_than).is_ok_and(|least| micros >= least)
            && !self.command.flags.contains(Flags::SKIP_SLOWLOG)
        {
            server.slowlog.add(self, client, micros, settings.slowlog_max_len);
        }
    }

    /// The words as others may see them: without user names and passwords.
    fn public_words(self) -> impl Iterator<Item = PagedBytes<'a>> {
        let Call { command, args } = self;
        let (mut secrets, mut in_options, mut name_at) = (0, true, 0);
        (0..args.len()).map(move |position| {
            if secrets > 0 {
                secrets -= 1;
                return PagedBytes::Flat(b"(redacted)");
            }
            let is = |word| in_options && args.is(position, word);
            match (command.name, position) {
                ("auth", 0) => secrets = args.len(),
                ("acl|setuser", 1) => secrets = args.len(),
                ("config|set", 2..) if position % 2 == 0 && SECRET_SETTINGS.into_iter().any(is) => {
                    secrets = 1
                }
                ("hello", _) if position == name_at => {}
                ("hello", _) if is("SETNAME") => name_at = position + 1,
                ("hello", _) if is("AUTH") => secrets = 2,
                ("migrate", 6..) if is("AUTH") => secrets = 1,
                ("migrate", 6..) if is("AUTH2") => secrets = 2,
                ("migrate", 6..) if is("KEYS") => in_options = false,
                _ => {}
            }
            args.text(position)
        })
    }
}
