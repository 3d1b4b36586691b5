//! The waits of a connection that has something to do and may not do it yet. Each ends if the
//! client is killed or leaves.

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use super::{Connection, Event};
use crate::clients::{Permit, SWEEP_INTERVAL};
use crate::dispatch::Retry;
use crate::resp::WaitReason;

/// How long a wait goes on after the client has closed its side. It may still be reading, as with
/// `nc`, or may expect a write that it has sent to run.
pub const HANGUP_GRACE: Duration = Duration::from_secs(1);
/// The size from which a request needs a permit to be read.
const LARGE_INPUT_BYTES: usize = 256 * 1024;
/// How long a request may take to arrive before it loses its permit. It is still read afterwards:
/// so slow a sender adds little, and must not keep the others waiting.
const INPUT_PERMIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The right to read a large request, and the rest of its transaction if it is in one.
pub struct LargeInput {
    permit: Option<Permit>,
    lapses_at: Instant,
}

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
        let is_urgent = self.session.must_check_for_hangup();
        let grace = if is_urgent { Duration::ZERO } else { HANGUP_GRACE };
        let Waited::Over(permit) = self.send_and_wait(retry, grace).await? else {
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
        self.query_buffer.announced_bytes() >= LARGE_INPUT_BYTES
            && self.large_input.is_none()
            && !self.session.kind.is_internal()
    }

    /// Waits in line to read a large request. Returns false if the client is gone.
    pub(super) async fn wait_for_input_permit(&mut self) -> io::Result<bool> {
        let reason = WaitReason::LargeInput { bytes: self.query_buffer.announced_bytes() };
        let budget = self.session.settings.scratch_budget();
        let permit = self.node.slow_pool.acquire(reason, self.session.client.worker, budget);
        let granted = Box::pin(async { Some(permit.await) });
        let Waited::Over(permit) = self.send_and_wait(granted, HANGUP_GRACE).await? else {
            return Ok(false);
        };
        let lapses_at = Instant::now() + INPUT_PERMIT_TIMEOUT;
        self.large_input = permit.map(|permit| LargeInput { permit: Some(permit), lapses_at });
        Ok(true)
    }

    /// Returns for how much longer the connection may keep a permit while it waits for input, and
    /// gives it up if that time is over.
    pub(super) fn input_permit_time_left(&mut self) -> Option<Duration> {
        let input = self.large_input.as_mut().filter(|input| input.permit.is_some())?;
        let time_left = input.lapses_at.checked_duration_since(Instant::now());
        if time_left.is_none() {
            input.permit = None;
        }
        time_left
    }

    /// Sends the earlier replies until `wait` is over. It also ends early, with no permit, if there
    /// is mail to send.
    async fn send_and_wait(&mut self, mut wait: Retry, grace: Duration) -> io::Result<Waited> {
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
            Poll::Pending if client.has_mail() => Poll::Ready(None),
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
                || self.is_stuck_over_reply_limit())
    }

    /// Returns whether the client's socket is full while all such clients together are over
    /// `maxmemory-replies`. It is then not read either.
    fn is_stuck_over_reply_limit(&self) -> bool {
        self.session.client.is_stuck()
            && self.session.may_defer_requests()
            && self.node.clients.are_over_reply_limit(&self.session.settings)
    }

    /// Buffers requests without running them, until the client has read enough of its replies.
    /// Returns false if the connection must be closed instead.
    pub(super) async fn wait_until_client_reads(&mut self) -> io::Result<bool> {
        // Others must not wait for a client that does not read.
        self.session.request.permit = None;
        self.large_input = None;
        self.session.start_idling();
        while self.has_too_much_unread_output() {
            // The client is closed without an error. None could reach it, and it may be stuck in a
            // write of its own.
            if self.query_buffer.buffered_bytes() > self.session.limits().buffered_bytes {
                return Ok(false);
            }
            let is_held_back = self.is_stuck_over_reply_limit();
            let reading = self.input_end.is_none() && !is_held_back;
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
