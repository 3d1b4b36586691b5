//! A connection's output besides its replies, and the limits on all of it.

use std::time::Duration;

use super::mailbox::{Mail, Overflow};
use crate::command::pubsub::{self, Kind};
use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::stats::Counter;
use crate::config::OutputLimit;
use crate::resp::Reply;
use crate::time::UnixMillis;

/// How the output stands against `client-output-buffer-limit`.
#[derive(Clone, Copy, Default)]
pub enum Backlog {
    #[default]
    Within,
    OverSoftLimitSince(UnixMillis),
    Overflowed,
}

impl Session {
    /// Whether mail may arrive.
    #[inline]
    pub fn listens(&self) -> bool {
        self.monitoring || self.subscriptions.is_some()
    }

    /// To be called only between replies.
    pub fn collect_mail(&mut self, server: &Server, reply: &mut Reply) {
        let taken = self.client.mailbox.lock().take();
        let Ok(all) = taken.map_err(|Overflow| self.backlog = Backlog::Overflowed) else { return };
        if !all.is_empty() {
            self.refresh();
        }
        for mail in all {
            match mail {
                Mail::Push(array) => reply.push_encoded(&array),
                Mail::Line(line) => reply.encoded(&line),
                Mail::ChannelLeft(channel) => {
                    if self.unsubscribe(server, Kind::Shard, &channel) {
                        pubsub::confirm(self, reply, Kind::Shard, false, Some(&channel));
                    }
                }
            }
            reply.cut_if_full();
        }
    }

    /// Ends its subscriptions and its monitoring. No mail arrives after this.
    pub fn stop_listening(&mut self, server: &Server) {
        if std::mem::take(&mut self.monitoring) {
            server.monitors.remove(&self.client);
        }
        for kind in Kind::ALL {
            for name in self.subscribed(kind) {
                self.unsubscribe(server, kind, &name);
            }
        }
    }

    /// Whether so much unsent output is a reason to close the connection now.
    #[inline]
    pub fn exceeds_output_limit(&mut self, unsent_bytes: usize) -> bool {
        let limit = self.output_limit();
        let reaches = |limit: Option<usize>| limit.is_some_and(|limit| unsent_bytes >= limit);
        self.backlog = match self.backlog {
            Backlog::Overflowed => Backlog::Overflowed,
            _ if reaches(limit.hard_bytes()) => Backlog::Overflowed,
            _ if !reaches(limit.soft_bytes()) => Backlog::Within,
            Backlog::Within => Backlog::OverSoftLimitSince(UnixMillis::now()),
            _ if self.soft_limit_time_left() == Some(Duration::ZERO) => Backlog::Overflowed,
            over => over,
        };
        let exceeds = matches!(self.backlog, Backlog::Overflowed);
        if exceeds {
            tracing::warn!(
                "Closing {}, which is over its output buffer limit",
                self.client.address
            );
            self.counts.add(Counter::OutputLimitDisconnections, 1);
        }
        exceeds
    }

    /// The soft limit's time starts anew once the output has been under it.
    #[inline]
    pub fn note_sent(&mut self, unsent_bytes: usize) {
        if matches!(self.backlog, Backlog::OverSoftLimitSince(_))
            && self.output_limit().soft_bytes().is_none_or(|limit| unsent_bytes < limit)
        {
            self.backlog = Backlog::Within;
        }
    }

    pub fn soft_limit_time_left(&self) -> Option<Duration> {
        let Backlog::OverSoftLimitSince(since) = self.backlog else { return None };
        // Redis counts whole seconds, and closes once they exceed the setting.
        let allowed = Duration::from_secs(self.output_limit().soft_seconds.saturating_add(1));
        Some(since + allowed - UnixMillis::now())
    }

    /// A monitor counts as a subscriber: like one, it is sent what it did not ask for one by one.
    #[inline]
    fn output_limit(&self) -> OutputLimit {
        let limits = &self.settings.output_limits;
        match (self.is_replica(), self.listens()) {
            (true, _) => limits.replica,
            (_, true) => limits.pubsub,
            _ => limits.normal,
        }
    }
}
