//! One client's connection: reads requests, runs all that have arrived, and writes their replies at
//! once.
//!
//! It goes on reading while its output is stuck, as Redis does: many clients send a whole pipeline
//! before they read any reply, and would otherwise wait for ever.

mod accepted;
mod input_permit;
mod waits;

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::Instant;

pub use self::accepted::Accepted;
use self::input_permit::InputPermit;
use self::waits::HANGUP_GRACE;
use crate::clients::ClientKind;
use crate::dispatch::{self, Dispatcher, Flow, OpenSession};
use crate::migration::serve_import;
use crate::net::Transport;
use crate::net::arrival::OrderedReader;
use crate::net::tls::Stream;
use crate::node::Node;
use crate::observe::Counter;
use crate::replication::serve_replica;
use crate::resp::{ProtocolError, QueryBuffer, Reply};
use crate::util::worker::let_ready_tasks_run;

/// How much a connection writes before the worker's other connections have their turn.
const WRITE_BYTES_PER_TURN: usize = 256 * 1024;
/// How long it encodes a streamed reply before they do.
const ENCODING_TIME_PER_TURN: Duration = Duration::from_millis(1);
/// The most that one system call is given. It would go on for as long as the client keeps up.
const MAX_WRITE_BYTES: usize = 1 << 20;
/// Output below this size waits for the worker's other ready connections to produce theirs. Larger
/// output is sent at once, while it is still in the processor's cache.
const DEFERRED_OUTPUT_BYTES: usize = 16 * 1024;
/// A request of up to this size is read in one turn, as in Redis, so later ones do not overtake it.
const READ_BYTES_PER_TURN: usize = 16 * 1024;

const DENIED: &str = "DENIED Evenkeel is running in protected mode because protected mode is enabled and no password \
    is set for the default user. In this mode connections are only accepted from the loopback interface. Give the \
    default user a password with 'requirepass'. Or, on a trusted network, start the node with '--protected-mode no', or send 'CONFIG SET protected-mode no' over loopback.";

/// A client's socket, buffers and session.
struct Connection<'a> {
    dispatcher: &'a Dispatcher,
    node: &'a Node,
    /// This field comes before the stream, so that the client is unregistered before its socket is
    /// closed. Until then other threads may ask about the socket.
    session: OpenSession<'a>,
    stream: Stream,
    reader: OrderedReader,
    query_buffer: QueryBuffer,
    reply: Reply,
    /// Why no more input will be read, once that is so.
    input_end: Option<InputEnd>,
    /// The number of bytes received since the output was last empty.
    input_bytes: usize,
    input_permit: InputPermit,
    /// When the request that is waiting found that the client had closed its side.
    hung_up_at: Option<Instant>,
}

/// Why a connection reads no more input.
enum InputEnd {
    /// The client has closed its side.
    Eof,
    /// The input is refused with this error, which is sent after the last request's reply.
    Refused(String),
}

/// What polling the socket has led to.
enum Event {
    /// There may be a request to run or to finish.
    Input,
    /// All output has been sent.
    Flushed,
    /// There is more to do, after the worker's other connections have had their turn.
    TurnOver,
    /// The client has been killed, as by CLIENT KILL.
    Killed,
}

/// Serves a connection on the worker with the number `worker`, until the connection ends.
pub async fn serve(dispatcher: &Dispatcher, accepted: Accepted, worker: usize) -> io::Result<()> {
    let node = &*dispatcher.node;
    let Accepted { stream, address, local_address } = accepted;
    let socket = stream.socket();
    let reader = OrderedReader::new(&node.arrival_order, worker, socket.as_fd()).await?;
    let client = node.clients.add(address, local_address, socket.as_raw_fd(), worker);
    let mut session = OpenSession::new(node, client);
    let is_ipv6 = session.client.local_address.ip().is_ipv6();
    session.transport = Transport { is_secure: stream.is_secure(), is_ipv6 };
    let denied = session.settings.protected_mode
        && session.login.user.is_nopass()
        && !session.client.is_local();
    let counter = if denied { Counter::RejectedConnections } else { Counter::Connections };
    session.stats.counts.add(counter, 1);
    let input_end = if denied { Some(InputEnd::Refused(DENIED.to_owned())) } else { None };
    let mut connection = Connection {
        dispatcher,
        node,
        stream,
        reader,
        session,
        query_buffer: QueryBuffer::default(),
        reply: Reply::default(),
        input_end,
        input_bytes: 0,
        input_permit: InputPermit::None,
        hung_up_at: None,
    };
    let outcome = connection.run().await;
    let Connection { mut stream, mut session, .. } = connection;
    match std::mem::replace(&mut session.kind, ClientKind::Normal) {
        ClientKind::SlotImport(request) if outcome.is_ok() => {
            let dispatcher = dispatcher.clone();
            let new_executor = move |client| dispatcher.executor(client);
            let client = session.client.clone();
            serve_import(node.migration.clone(), client, stream, *request, new_executor).await
        }
        _ => {
            stream.try_send_close_notify();
            drop(session);
            outcome
        }
    }
}

impl Connection<'_> {
    /// Runs requests and sends replies until the connection is to close, or to carry a slot import.
    async fn run(&mut self) -> io::Result<()> {
        loop {
            if self.has_too_much_unread_output() && !self.wait_until_client_reads().await? {
                return Ok(());
            }
            self.session.client.idle_timer.stop();
            let waiting = self.query_buffer.request_count();
            let flow = self.dispatcher.run_requests(
                &mut self.session,
                &mut self.query_buffer,
                &mut self.reply,
            );
            self.reader.finish();
            if self.query_buffer.request_count() != waiting {
                // A request has run, so any that is parked now has only begun to wait.
                self.hung_up_at = None;
            }
            self.session.update_client_info(&self.node.stats, self.reply.protocol);
            let unsent_bytes = self.reply.unsent_bytes();
            if self.session.exceeds_output_limit(unsent_bytes) || self.enforce_maxmemory_clients() {
                return Ok(());
            }
            while let Some(barrier) = self.session.output.barriers.pop() {
                if self.unless_client_leaves(barrier, HANGUP_GRACE).await.is_none() {
                    return Ok(());
                }
            }
            if flow == Flow::CatchUp {
                continue;
            }
            if flow == Flow::Park {
                if !self.wait_to_retry().await? {
                    return self.close_or_hand_over(flow).await;
                }
                continue;
            }
            // A blocked client is read too, or nobody would notice that it left.
            let reading = matches!(flow, Flow::Drained | Flow::Blocked);
            if flow == Flow::End || (reading && self.input_end.is_some()) {
                return self.close_or_hand_over(flow).await;
            }

            if reading && waiting > 0 && !self.session.multi.is_open() {
                self.input_permit = InputPermit::None;
            }
            if flow == Flow::Drained && self.needs_input_permit() {
                self.wait_for_input_permit().await?;
                continue;
            }
            if flow == Flow::Drained {
                self.session.start_idling();
            }
            // Replies that go out together wake their clients less often. Without a pipeline that
            // gains nothing.
            if flow == Flow::Drained && waiting > 1 && unsent_bytes < DEFERRED_OUTPUT_BYTES {
                let_ready_tasks_run().await;
            }
            let timers = [
                self.session.wait.time_left(),
                self.session.soft_limit_time_left(),
                self.input_permit.time_left(),
            ];
            let time_left = timers.into_iter().flatten().min();
            let mut retry = self.dispatcher.retry(&self.session);
            let event = poll_fn(|cx| match self.poll_event(cx, reading) {
                // With requests left to run, stuck output is no reason to wait.
                Poll::Pending if !reading => Poll::Ready(Ok(Event::TurnOver)),
                // A stream has been longer than its estimate, and must be checked against the output limit.
                Poll::Pending if self.reply.unsent_bytes() > unsent_bytes => {
                    Poll::Ready(Ok(Event::TurnOver))
                }
                Poll::Pending if self.session.expects_mail() && self.session.client.has_mail() => {
                    Poll::Ready(Ok(Event::TurnOver))
                }
                Poll::Pending
                    if retry.as_mut().is_some_and(|retry| retry.as_mut().poll(cx).is_ready()) =>
                {
                    Poll::Ready(Ok(Event::Input))
                }
                Poll::Pending => self.session.wait.poll_ready(cx).map(|()| Ok(Event::Input)),
                polled => polled,
            });
            let event = match time_left {
                Some(time_left) => {
                    tokio::time::timeout(time_left, event).await.unwrap_or(Ok(Event::Input))
                }
                None => event.await,
            };
            drop(retry);
            match event? {
                Event::Killed => return Ok(()),
                Event::Input => {}
                Event::Flushed | Event::TurnOver => tokio::task::yield_now().await,
            }
        }
    }

    /// Enforces `maxmemory-clients`, and returns whether that has evicted this client.
    fn enforce_maxmemory_clients(&self) -> bool {
        let Some(limit) = self.session.settings.client_memory_limit() else { return false };
        let client = &self.session.client;
        client.record_buffers(self.query_buffer.memory_bytes(), self.reply.memory_bytes());
        self.node.clients.evict_if_over(client, limit, &self.node.stats)
    }

    /// Stops reading after a protocol error. The requests before it still run.
    #[cold]
    fn refuse_input(&mut self, error: ProtocolError) {
        let is_too_much = error == ProtocolError::TooMuchInput;
        self.session.stats.counts.add(Counter::QueryLimitDisconnections, is_too_much.into());
        let is_limit = is_too_much || error == ProtocolError::ArgumentTooLong;
        let clients = &self.node.clients;
        let throttle =
            if is_too_much { &clients.query_limit_log } else { &clients.argument_limit_log };
        if is_limit && throttle.allows() {
            tracing::warn!("Closing {}: {error}", self.session.client.address);
        }
        self.input_end = Some(InputEnd::Refused(format!("ERR Protocol error: {error}")));
    }

    /// Sends the remaining replies and any error that ended the input, and closes the connection. A
    /// replica's connection is served from here on instead, and a slot import's is left open.
    async fn close_or_hand_over(&mut self, flow: Flow) -> io::Result<()> {
        if let Some(InputEnd::Refused(error)) = self.input_end.take()
            && flow != Flow::End
        {
            tracing::debug!(
                "Closing the connection from {}: {error:?}",
                self.session.client.address
            );
            self.reply.error(error.as_bytes());
        }
        self.query_buffer = QueryBuffer::default();
        self.session.stop_blocking(&self.node.store);
        dispatch::stop_pushes(self.node, &mut self.session);
        self.session.start_idling();
        loop {
            match poll_fn(|cx| self.poll_event(cx, false)).await? {
                Event::TurnOver => tokio::task::yield_now().await,
                Event::Killed => return Ok(()),
                Event::Input | Event::Flushed => break,
            }
        }
        if self.session.kind.is_replica() {
            let request = self.session.kind.mark_as_replica().clone();
            serve_replica(&self.node.replication, &mut self.session, &mut self.stream, request)
                .await;
            return Ok(());
        }
        if matches!(self.session.kind, ClientKind::SlotImport(_)) {
            return Ok(());
        }
        self.node.clients.remove(self.session.client.id);
        self.stream.close_gracefully().await;
        Ok(())
    }

    /// Writes what output the socket takes and then, if `reading`, reads from it.
    fn poll_event(&mut self, cx: &mut Context<'_>, reading: bool) -> Poll<io::Result<Event>> {
        if self.session.client.is_killed(cx.waker()) {
            return Poll::Ready(Ok(Event::Killed));
        }
        let written = self.poll_write(cx)?;
        self.session.update_soft_limit_timer(self.reply.unsent_bytes());
        let polled = match written {
            Poll::Ready(Event::TurnOver) => written.map(Ok),
            _ if reading => self.poll_read(),
            _ => written.map(Ok),
        };
        self.session
            .client
            .record_buffers(self.query_buffer.memory_bytes(), self.reply.memory_bytes());
        polled
    }

    /// Writes replies until all are sent, the socket is full, or the turn is over.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Event>> {
        let mut written = 0;
        let streaming_since =
            if self.reply.may_be_streaming() { Some(Instant::now()) } else { None };
        while !self.reply.is_empty() {
            let is_time_up =
                streaming_since.is_some_and(|since| since.elapsed() > ENCODING_TIME_PER_TURN);
            if written >= WRITE_BYTES_PER_TURN || (written > 0 && is_time_up) {
                return Poll::Ready(Ok(Event::TurnOver));
            }
            let unsent = self.reply.unsent();
            let piece = &unsent[..unsent.len().min(MAX_WRITE_BYTES)];
            let polled = Pin::new(&mut self.stream).poll_write(cx, piece);
            self.session.client.record_write(polled.is_pending());
            let count = std::task::ready!(polled)?;
            self.reply.advance(count);
            self.session.stats.counts.add(Counter::OutputBytes, count as u64);
            self.session.client.idle_timer.restart();
            written += count;
        }
        self.input_bytes = 0;
        self.session.client.record_all_sent();
        Pin::new(&mut self.stream).poll_flush(cx).map_ok(|()| Event::Flushed)
    }

    fn parse(&mut self) {
        let limits = self.session.limits();
        let parsed = if self.session.login.is_required() && self.query_buffer.request_count() == 0 {
            self.query_buffer.parse_unauthenticated(limits)
        } else {
            self.query_buffer.parse(limits)
        };
        if let Err(error) = parsed {
            self.refuse_input(error);
        }
    }

    /// Reads from the socket once, and parses what has arrived.
    fn poll_read(&mut self) -> Poll<io::Result<Event>> {
        if self.query_buffer.is_held_back() {
            self.parse();
            return Poll::Ready(Ok(Event::TurnOver));
        }
        let (buffer, room) = self.query_buffer.room();
        let read = |cx: &mut Context| pin!(self.stream.read_buf(&mut buffer.limit(room))).poll(cx);
        let count = std::task::ready!(self.reader.poll_read(read))?;
        // Other connections' requests may have come before these.
        self.session.request.has_caught_up = false;
        self.session.stats.counts.add(Counter::InputBytes, count as u64);
        self.input_bytes += count;
        self.input_permit.note_read(count);
        self.session.client.idle_timer.restart();
        if count == 0 {
            self.input_end = Some(InputEnd::Eof);
        } else {
            self.parse();
        }
        if count < room {
            return Poll::Ready(Ok(Event::Input));
        }
        self.query_buffer.grow_reads();
        Poll::Ready(Ok(if room < READ_BYTES_PER_TURN { Event::Input } else { Event::TurnOver }))
    }
}
