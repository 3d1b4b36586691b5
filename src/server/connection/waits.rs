//! The waits of a connection that has something to do and may not do it yet. Each ends if the
//! client is killed or leaves.

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use super::input_permit::InputPermit;
use super::{Connection, Event};
use crate::clients::{Permit, SWEEP_INTERVAL};
use crate::dispatch::Retry;
use crate::resp::WaitReason;

/// How long a wait goes on after the client has closed its side. It may still be reading, as with
/// `nc`, or may expect a write that it has sent to run.
pub const HANGUP_GRACE: Duration = Duration::from_secs(1);

/// How a wait has ended.
enum Waited {
    /// It is over, with the permit that it was for, if any.
    Over(Option<Permit>),
    /// The client has left or been killed.
    ClientGone,
}

impl Connection<'_> {
    /// Waits until a parked request should be tried again. Returns false if the client is gone.
    pub(super) async fn wait_to_retry(&mut self) -> io::Result<bool> {
        let retry = self.dispatcher.retry(&self.session).expect("a request is parked");
        let (reason, _) = self.session.wait.held_up().expect("a request is parked");
        let is_urgent = self.session.must_check_for_hangup();
        let grace = if is_urgent { Duration::ZERO } else { HANGUP_GRACE };
        let Waited::Over(permit) = self.send_and_wait(retry, reason, grace).await? else {
            return Ok(false);
        };
        // The worker may not have heard of a hang-up yet.
        if is_urgent && self.stream.has_hung_up() {
            return Ok(false);
        }
        self.session.request.permit = permit;
        Ok(true)
    }

    /// Returns whether the request that is arriving is large, and has yet to get its permit.
    #[inline]
    pub(super) fn needs_input_permit(&self) -> bool {
        self.input_permit
            .is_needed_for(self.query_buffer.announced_bytes(), self.session.multi.is_open())
            && !self.session.kind.is_internal()
    }

    /// Waits in line to read a large request.
    pub(super) async fn wait_for_input_permit(&mut self) -> io::Result<()> {
        self.input_permit = InputPermit::None;
        self.query_buffer.drop_finished_requests();
        let reason = WaitReason::LargeInput { bytes: self.query_buffer.announced_bytes() };
        let budget = self.session.settings.scratch_budget();
        let permit = self.node.slow_pool.acquire(reason, self.session.client.worker, budget);
        let granted = Box::pin(async { Some(permit.await) });
        self.input_permit = match self.send_and_wait(granted, reason, Duration::ZERO).await? {
            Waited::Over(Some(permit)) => InputPermit::new(permit),
            // All that a client has sent before it closed its side is in the socket already.
            _ => InputPermit::Waived,
        };
        Ok(())
    }

    /// Sends the earlier replies until `wait` is over. It also ends early if there is mail to send,
    /// unless that would cost the client its place in line for a permit.
    async fn send_and_wait(
        &mut self,
        mut wait: Retry,
        reason: WaitReason,
        grace: Duration,
    ) -> io::Result<Waited> {
        loop {
            let event = tokio::select! {
                biased;
                event = poll_fn(|cx| self.poll_event(cx, false)) => event?,
                permit = &mut wait => return Ok(Waited::Over(permit)),
            };
            match event {
                Event::Killed => return Ok(Waited::ClientGone),
                Event::TurnOver => tokio::task::yield_now().await,
                Event::Input | Event::Flushed => break,
            }
        }
        let client = self.session.client.clone();
        let wait_or_mail = poll_fn(|cx| match wait.as_mut().poll(cx) {
            Poll::Pending if !reason.is_for_permit() && client.has_mail() => Poll::Ready(None),
            polled => polled,
        });
        Ok(self
            .unless_client_leaves(wait_or_mail, grace)
            .await
            .map_or(Waited::ClientGone, Waited::Over))
    }

    /// Returns the result of `wait`, or `None` if the client is killed first, or has closed its side
    /// and `grace` has passed.
    pub(super) async fn unless_client_leaves<T>(
        &mut self,
        wait: impl Future<Output = T>,
        grace: Duration,
    ) -> Option<T> {
        let Connection { session, stream, hung_up_at, .. } = self;
        let has_left = async {
            stream.hung_up().await;
            tokio::time::sleep_until(*hung_up_at.get_or_insert_with(Instant::now) + grace).await;
        };
        tokio::select! {
            biased;
            () = session.client.killed() => None,
            result = wait => Some(result),
            () = has_left => None,
        }
    }

    /// Returns whether requests must wait until the client has read more of its replies.
    #[inline]
    pub(super) fn has_too_much_unread_output(&self) -> bool {
        let unsent_bytes = self.reply.unsent_bytes();
        self.query_buffer.request_count() > 0
            && (self.session.has_too_much_unread_output(unsent_bytes, self.input_bytes)
                || self.is_behind_over_reply_limit())
    }

    /// Returns whether the client is behind with its replies, while all such clients together are
    /// over `maxmemory-replies`.
    fn is_behind_over_reply_limit(&self) -> bool {
        self.session.client.is_behind()
            && self.session.may_defer_requests()
            && !self.session.modes.no_evict
            && self.node.clients.are_over_reply_limit(&self.session.settings)
    }

    /// Buffers requests without running them, until the client has read enough of its replies.
    /// Returns false if the connection must be closed instead.
    pub(super) async fn wait_until_client_reads(&mut self) -> io::Result<bool> {
        // Others must not wait for a client that does not read.
        self.session.request.permit = None;
        self.input_permit = InputPermit::None;
        self.session.start_idling();
        while self.has_too_much_unread_output() {
            // The client is closed without an error. None could reach it, and it may be stuck in a
            // write of its own.
            if self.query_buffer.buffered_bytes() > self.session.limits().buffered_bytes {
                return Ok(false);
            }
            let is_held_back = self.is_behind_over_reply_limit();
            // It may have to write all its requests before it reads, so it is still read. Once that
            // is too much, it is closed unless it reads.
            let limit = self.session.settings.reply_memory_limit().unwrap_or(usize::MAX);
            let has_sent_too_much = is_held_back && self.query_buffer.buffered_bytes() > limit;
            let reading = self.input_end.is_none() && !has_sent_too_much;
            let event = poll_fn(|cx| match self.poll_event(cx, reading) {
                Poll::Pending if !self.has_too_much_unread_output() => {
                    Poll::Ready(Ok(Event::TurnOver))
                }
                polled => polled,
            });
            let event = if is_held_back {
                // The next sweep may close other clients, and so make room.
                tokio::time::timeout(SWEEP_INTERVAL, event).await.unwrap_or(Ok(Event::TurnOver))
            } else {
                event.await
            };
            if matches!(event?, Event::Killed) {
                return Ok(false);
            }
            self.reader.finish();
            self.session.update_client_info(&self.node.stats, self.reply.protocol);
            tokio::task::yield_now().await;
        }
        Ok(true)
    }
}
