//! A connection's output besides its replies, and the limits on all of it.

use std::pin::Pin;
use std::time::Duration;

use super::mailbox::{Mail, Overflow};
use super::session::Session;
use super::tracker::Notice;
use crate::config::OutputLimit;
use crate::observe::Counter;
use crate::resp::Reply;
use crate::util::time::UnixMillis;

/// The most unsent output for a client that has yet to give a password.
const STRANGER_OUTPUT_BYTES: usize = 16 * 1024;

/// How much more than it has sent a client may leave unread, before its further requests are put off.
const UNREAD_BYTES: usize = 8 << 20;

/// The state of a connection's output, apart from its bytes.
#[derive(Default)]
pub struct Output {
    /// The connection closes once its replies are sent.
    pub is_closing: bool,
    /// No further reply is sent until these are done, as when a change must reach the disk first.
    pub gates: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
    limit_state: LimitState,
    /// At most so much of the unsent output is invalidations.
    notice_bytes: usize,
}

impl Output {
    /// Holds back the replies until `gate` is done.
    pub fn hold_until(&mut self, gate: impl Future<Output = ()> + Send + 'static) {
        self.gates.push(Box::pin(gate));
    }
}

/// How the output stands against `client-output-buffer-limit`.
#[derive(Clone, Copy, Default)]
enum LimitState {
    #[default]
    Within,
    OverSoftLimitSince(UnixMillis),
    Overflowed,
}

impl Session {
    /// Whether it is a subscriber or a monitor.
    #[inline]
    pub fn listens(&self) -> bool {
        self.pushes.is_monitor || !self.pushes.subscriptions.is_empty()
    }

    #[inline]
    pub fn expects_mail(&self) -> bool {
        self.listens() || self.kind.is_copy_holder() || self.client.expects_notices()
    }

    /// Takes the mail that has come. It is called only between replies.
    pub fn take_mail(&mut self) -> Vec<Mail> {
        self.post_owed_invalidations();
        let take = || self.client.mailbox.lock().take();
        // Once a blocked request is served, an invalidation may be about the reply, which goes first.
        let taken = match self.wait.blocked() {
            Some(blocked) => blocked.while_waiting(take).unwrap_or(Ok(Vec::new())),
            None => take(),
        };
        match taken {
            Ok(mail) => mail,
            Err(Overflow) => {
                self.output.limit_state = LimitState::Overflowed;
                Vec::new()
            }
        }
    }

    /// Writes an invalidation. Unsent ones are held to the hard limit of subscribers, which spares the replies among them.
    pub fn write_notice(&mut self, notice: &Notice, reply: &mut Reply) {
        let before = reply.unsent_bytes();
        notice.write(reply, !self.pushes.subscriptions.is_empty());
        self.output.notice_bytes =
            self.output.notice_bytes.min(before) + (reply.unsent_bytes() - before);
        let limit = self.settings.output_limits.pubsub.hard_bytes();
        if limit.is_some_and(|limit| self.output.notice_bytes >= limit) {
            self.output.limit_state = LimitState::Overflowed;
        }
    }

    /// Whether so much unsent output is a reason to close the connection now.
    #[inline]
    pub fn exceeds_output_limit(&mut self, unsent_bytes: usize) -> bool {
        let limit = self.output_limit();
        let reaches = |limit: Option<usize>| limit.is_some_and(|limit| unsent_bytes >= limit);
        self.output.limit_state = match self.output.limit_state {
            LimitState::Overflowed => LimitState::Overflowed,
            _ if unsent_bytes > STRANGER_OUTPUT_BYTES && self.login.is_stranger() => {
                LimitState::Overflowed
            }
            _ if reaches(limit.hard_bytes()) => LimitState::Overflowed,
            _ if !reaches(limit.soft_bytes()) => LimitState::Within,
            LimitState::Within => LimitState::OverSoftLimitSince(UnixMillis::now()),
            _ if self.soft_limit_time_left() == Some(Duration::ZERO) => LimitState::Overflowed,
            over => over,
        };
        let exceeds = matches!(self.output.limit_state, LimitState::Overflowed);
        if exceeds {
            tracing::warn!(
                "Closing {}, which is over its client-output-buffer-limit",
                self.client.address
            );
            self.stats.counts.add(Counter::OutputLimitDisconnections, 1);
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
            && !self.kind.is_link()
    }

    /// The soft limit's time starts anew once the output has been under it.
    #[inline]
    pub fn note_sent(&mut self, unsent_bytes: usize) {
        if matches!(self.output.limit_state, LimitState::OverSoftLimitSince(_))
            && self.output_limit().soft_bytes().is_none_or(|limit| unsent_bytes < limit)
        {
            self.output.limit_state = LimitState::Within;
        }
    }

    pub fn soft_limit_time_left(&self) -> Option<Duration> {
        let LimitState::OverSoftLimitSince(since) = self.output.limit_state else { return None };
        // Redis counts whole seconds, and closes once they exceed the setting.
        let allowed = Duration::from_secs(self.output_limit().soft_seconds.saturating_add(1));
        Some(since + allowed - UnixMillis::now())
    }

    /// A monitor counts as a subscriber: like one, it is sent what it did not ask for one by one.
    #[inline]
    fn output_limit(&self) -> OutputLimit {
        let limits = &self.settings.output_limits;
        match (self.kind.is_replica() || self.kind.is_copy_holder(), self.listens()) {
            (true, _) => limits.replica,
            (_, true) => limits.pubsub,
            _ => limits.normal,
        }
    }
}
