//! A connection's output: collecting its mail, and enforcing `client-output-buffer-limit`.

use std::pin::Pin;
use std::time::Duration;

use super::mailbox::{Mail, Overflow};
use super::session::Session;
use super::tracker::TrackingMessage;
use crate::config::OutputLimit;
use crate::observe::Counter;
use crate::resp::Reply;
use crate::util::time::UnixMillis;

/// The most unsent output that a client may have before it has first authenticated.
const MAX_UNAUTHENTICATED_OUTPUT_BYTES: usize = 16 * 1024;

/// The amount by which a client's unread output may exceed its input. Beyond it, its requests wait.
const MAX_UNREAD_EXCESS_BYTES: usize = 8 << 20;

/// The state of a connection's output, apart from its bytes.
#[derive(Default)]
pub struct Output {
    /// Whether no more requests run. Once its replies are sent, the connection closes, or is handed
    /// to replication or a slot import.
    pub ends_requests: bool,
    /// The waits that must end before any more replies are sent, such as for a write to reach the
    /// disk.
    pub barriers: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
    limit_state: LimitState,
    /// An upper bound on the part of the unsent output that is invalidations.
    invalidation_bytes: usize,
}

impl Output {
    /// Holds back the replies until `barrier` is done.
    pub fn hold_until(&mut self, barrier: impl Future<Output = ()> + Send + 'static) {
        self.barriers.push(Box::pin(barrier));
    }
}

/// The state of the output with respect to `client-output-buffer-limit`.
#[derive(Clone, Copy, Default)]
enum LimitState {
    #[default]
    Within,
    OverSoftLimitSince(UnixMillis),
    Overflowed,
}

impl Session {
    /// Returns whether the client has any subscription, or has sent MONITOR.
    #[inline]
    pub fn is_subscriber_or_monitor(&self) -> bool {
        self.pushes.is_monitor || !self.pushes.subscriptions.is_empty()
    }

    /// Returns whether other threads may post to the connection. If not, its mailbox need not be
    /// locked.
    #[inline]
    pub fn expects_mail(&self) -> bool {
        self.is_subscriber_or_monitor()
            || self.kind.is_copy_holder()
            || self.client.expects_invalidations()
    }

    /// Empties the mailbox and returns its mail. It must be called only between replies.
    pub fn take_mail(&mut self) -> Vec<Mail> {
        self.post_pending_invalidations();
        let take = || self.client.mailbox.lock().take();
        // A served request's reply must go out before any invalidation, which may concern it.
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

    /// Writes a tracking message to the output. Unsent invalidations are held to the hard limit of
    /// the `pubsub` class. The replies between them do not count toward it.
    pub fn write_tracking_message(&mut self, message: &TrackingMessage, reply: &mut Reply) {
        let before = reply.unsent_bytes();
        message.write(reply, !self.pushes.subscriptions.is_empty());
        let added = reply.unsent_bytes() - before;
        self.output.invalidation_bytes = self.output.invalidation_bytes.min(before) + added;
        let limit = self.settings.output_limits.pubsub.hard_bytes();
        if limit.is_some_and(|limit| self.output.invalidation_bytes >= limit) {
            self.output.limit_state = LimitState::Overflowed;
        }
    }

    /// Returns whether the connection must close now, because it has too much unsent output.
    #[inline]
    pub fn exceeds_output_limit(&mut self, unsent_bytes: usize) -> bool {
        let limit = self.output_limit();
        let reaches = |limit: Option<usize>| limit.is_some_and(|limit| unsent_bytes >= limit);
        let state = self.output.limit_state;
        let is_over_hard_limit = matches!(state, LimitState::Overflowed)
            || (unsent_bytes > MAX_UNAUTHENTICATED_OUTPUT_BYTES && self.login.awaits_first_auth())
            || reaches(limit.hard_bytes());
        self.output.limit_state = if is_over_hard_limit {
            LimitState::Overflowed
        } else if !reaches(limit.soft_bytes()) {
            LimitState::Within
        } else if matches!(state, LimitState::Within) {
            LimitState::OverSoftLimitSince(UnixMillis::now())
        } else if self.soft_limit_time_left() == Some(Duration::ZERO) {
            LimitState::Overflowed
        } else {
            state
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

    /// Returns whether the client's requests must wait until it has read some replies. This bounds
    /// the memory of a client that has no output limit. `input_bytes` is what it has sent since its
    /// output was last empty.
    #[inline]
    pub fn has_too_much_unread_output(&self, unsent_bytes: usize, input_bytes: usize) -> bool {
        unsent_bytes
            > MAX_UNREAD_EXCESS_BYTES + input_bytes.min(self.settings.client_query_buffer_limit)
            && self.output_limit().hard_bytes().or(self.output_limit().soft_bytes()).is_none()
            && self.may_defer_requests()
    }

    /// Returns whether the client's requests can be made to wait for it to read its replies.
    pub fn may_defer_requests(&self) -> bool {
        !self.is_subscriber_or_monitor() && !self.kind.is_internal()
    }

    /// Stops the soft limit's timer if the output has fallen below that limit.
    #[inline]
    pub fn update_soft_limit_timer(&mut self, unsent_bytes: usize) {
        if matches!(self.output.limit_state, LimitState::OverSoftLimitSince(_))
            && self.output_limit().soft_bytes().is_none_or(|limit| unsent_bytes < limit)
        {
            self.output.limit_state = LimitState::Within;
        }
    }

    /// Returns for how much longer the output may stay over the soft limit, if it is over that.
    pub fn soft_limit_time_left(&self) -> Option<Duration> {
        let LimitState::OverSoftLimitSince(since) = self.output.limit_state else { return None };
        // Redis counts whole seconds, and closes once they exceed the setting.
        let allowed = Duration::from_secs(self.output_limit().soft_seconds.saturating_add(1));
        Some(since + allowed - UnixMillis::now())
    }

    /// Returns the limits of the client's class. A monitor counts as a subscriber, since it too is
    /// sent messages that it did not request one by one.
    #[inline]
    fn output_limit(&self) -> OutputLimit {
        let limits = &self.settings.output_limits;
        if self.kind.is_replica() || self.kind.is_copy_holder() {
            limits.replica
        } else if self.is_subscriber_or_monitor() {
            limits.pubsub
        } else {
            limits.normal
        }
    }
}
