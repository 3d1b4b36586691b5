//! A connection's output besides its replies, and the limits on all of it.

use std::time::Duration;

use super::mailbox::{Mail, Overflow};
use super::tracking::Notice;
use crate::command::pubsub::{self, Kind};
use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::stats::Counter;
use crate::config::OutputLimit;
use crate::resp::Reply;
use crate::util::time::UnixMillis;

/// The most unsent output for a client that has yet to give a password.
const STRANGER_OUTPUT_BYTES: usize = 16 * 1024;

/// How much more than it has sent a client may leave unread, before its further requests are put off.
const UNREAD_BYTES: usize = 8 << 20;

/// How the output stands against `client-output-buffer-limit`.
#[derive(Clone, Copy, Default)]
pub enum Backlog {
    #[default]
    Within,
    OverSoftLimitSince(UnixMillis),
    Overflowed,
}

impl Session {
    /// Whether it is a subscriber or a monitor.
    #[inline]
    pub fn listens(&self) -> bool {
        self.monitoring || self.subscriptions.is_some()
    }

    #[inline]
    pub fn expects_mail(&self) -> bool {
        self.listens() || self.lessee.is_some() || self.client.expects_notices()
    }

    /// To be called only between replies.
    pub fn collect_mail(&mut self, server: &Server, reply: &mut Reply) {
        self.post_owed_invalidations();
        let take = || self.client.mailbox.lock().take();
        // Once a blocked request is served, an invalidation may be about the reply, which goes first.
        let taken = match &self.blocked {
            Some(blocked) => blocked.while_waiting(take).unwrap_or(Ok(Vec::new())),
            None => take(),
        };
        let Ok(all) = taken.map_err(|Overflow| self.backlog = Backlog::Overflowed) else { return };
        if !all.is_empty() {
            self.refresh();
        }
        for mail in all {
            match mail {
                Mail::Push(array) => reply.push_encoded(&array),
                Mail::Line(line) => reply.encoded(&line),
                Mail::Notice(notice) => self.write_notice(&notice, reply),
                Mail::ChannelLeft(channel) => {
                    if self.unsubscribe(server, Kind::Shard, &channel) {
                        pubsub::confirm(self, reply, Kind::Shard, false, Some(&channel));
                    }
                }
            }
            reply.cut_if_full();
        }
    }

    /// Unsent notices are held to the hard limit of subscribers, which spares the replies among them.
    fn write_notice(&mut self, notice: &Notice, reply: &mut Reply) {
        let before = reply.unsent_bytes();
        notice.write(reply, self.subscriptions.is_some());
        self.notice_bytes = self.notice_bytes.min(before) + (reply.unsent_bytes() - before);
        let limit = self.settings.output_limits.pubsub.hard_bytes();
        if limit.is_some_and(|limit| self.notice_bytes >= limit) {
            self.backlog = Backlog::Overflowed;
        }
    }

    /// Ends its subscriptions, its monitoring and its tracking, so that they bring no more mail.
    pub fn stop_listening(&mut self, server: &Server) {
        self.stop_tracking(server);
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
            _ if unsent_bytes > STRANGER_OUTPUT_BYTES && self.login.is_stranger() => {
                Backlog::Overflowed
            }
            _ if reaches(limit.hard_bytes()) => Backlog::Overflowed,
            _ if !reaches(limit.soft_bytes()) => Backlog::Within,
            Backlog::Within => Backlog::OverSoftLimitSince(UnixMillis::now()),
            _ if self.soft_limit_time_left() == Some(Duration::ZERO) => Backlog::Overflowed,
            over => over,
        };
        let exceeds = matches!(self.backlog, Backlog::Overflowed);
        if exceeds {
            tracing::warn!(
                "Closing {}, which is over its client-output-buffer-limit",
                self.client.address
            );
            self.counts.add(Counter::OutputLimitDisconnections, 1);
        }
        exceeds
    }

    /// Whether its requests must wait until it reads. This bounds a client that has no output limit.
    /// `input_bytes` is what it has sent since its output was last empty.
    #[inline]
    pub fn must_read_first(&self, unsent_bytes: usize, input_bytes: usize) -> bool {
        unsent_bytes > UNREAD_BYTES + input_bytes.min(self.settings.client_query_buffer_limit)
            && self.output_limit().hard_bytes().or(self.output_limit().soft_bytes()).is_none()
            && !self.listens()
            && !self.is_link()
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
        match (self.is_replica() || self.lessee.is_some(), self.listens()) {
            (true, _) => limits.replica,
            (_, true) => limits.pubsub,
            _ => limits.normal,
        }
    }
}
