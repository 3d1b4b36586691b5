//! One client's connection: read, run what arrived, write once.
//!
//! It goes on reading while its output is stuck, as Redis does: many clients send a whole pipeline
//! before they read any reply, and would otherwise wait for ever.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::BufMut;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWrite};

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
const BYTES_PER_TURN: usize = 256 * 1024;
/// Less output waits for that of the worker's other ready connections. More is sent while it is cached.
const GATHERED_BYTES: usize = 16 * 1024;
/// A request of up to this size is read in one turn, as in Redis, so later ones do not overtake it.
const READ_BYTES_PER_TURN: usize = 16 * 1024;
const SHORTEST_PARK: Duration = Duration::from_micros(500);
const LONGEST_PARK: Duration = Duration::from_millis(50);
const EAGER_PARK: Duration = Duration::from_millis(10);
/// Linux takes no more.
const LONGEST_KEEPALIVE: Duration = Duration::from_secs(32_767);

const DENIED: &str = "DENIED Evenkeel is running in protected mode because protected mode is enabled and no password \
    is set for the default user. In this mode connections are only accepted from the loopback interface. Give the \
    default user a password with 'requirepass'. Or, on a trusted network, start the node with '--protected-mode no', or send 'CONFIG SET protected-mode no' over loopback.";

struct Connection<'a> {
    dispatcher: &'a Dispatcher,
    node: &'a Node,
    /// It comes before the stream, so that it is closed while others may still ask about the socket.
    session: OpenSession<'a>,
    stream: Stream,
    reader: OrderedReader,
    query_buffer: QueryBuffer,
    reply: Reply,
    /// Why no more input will be read, and the error to send after the last request's reply.
    input_end: Option<Option<String>>,
    /// Received since the output was last empty.
    input_bytes: usize,
}

enum Event {
    /// There may be a request to run or to finish.
    Input,
    /// All output is sent.
    Flushed,
    /// There is more to do, after the other connections.
    TurnOver,
    Killed,
}

/// Serves a connection of `worker` until it ends.
pub async fn serve(dispatcher: &Dispatcher, stream: Stream, worker: usize) -> io::Result<()> {
    let node = &*dispatcher.node;
    let socket = stream.socket();
    let keepalive = node.settings.borrow().tcp_keepalive.min(LONGEST_KEEPALIVE);
    if !keepalive.is_zero() {
        // As in Redis, a host that vanished is given up after twice the time.
        let probes = TcpKeepalive::new().with_time(keepalive).with_retries(3);
        let interval = (keepalive / 3).max(Duration::from_secs(1));
        SockRef::from(socket).set_tcp_keepalive(&probes.with_interval(interval))?;
    }
    let reader = OrderedReader::new(&node.arrival_order, worker, socket.as_fd()).await?;
    let client =
        node.clients.add(socket.peer_addr()?, socket.local_addr()?, socket.as_raw_fd(), worker);
    let mut session = OpenSession::new(node, client);
    let is_ipv6 = session.client.local_address.is_ipv6();
    session.transport = Transport { is_secure: stream.is_secure(), is_ipv6 };
    let denied = session.settings.protected_mode
        && session.login.user.takes_any_password()
        && !session.client.is_local();
    session
        .stats
        .counts
        .add(if denied { Counter::RejectedConnections } else { Counter::Connections }, 1);
    let (query_buffer, reply) = Default::default();
    let input_end = denied.then(|| Some(DENIED.to_owned()));
    let mut connection = Connection {
        dispatcher,
        node,
        stream,
        reader,
        session,
        query_buffer,
        reply,
        input_end,
        input_bytes: 0,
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
    async fn run(&mut self) -> io::Result<()> {
        let mut parked_since = None;
        loop {
            if self.must_read_first() && !self.wait_for_reader().await? {
                return Ok(());
            }
            self.session.client.idleness.end();
            let waiting = self.query_buffer.waiting();
            let flow = self.dispatcher.run_requests(
                &mut self.session,
                &mut self.query_buffer,
                &mut self.reply,
            );
            self.reader.finish();
            parked_since = parked_since.filter(|_| self.query_buffer.waiting() == waiting);
            self.session.publish(&self.node.stats, self.reply.protocol);
            let unsent_bytes = self.reply.unsent_bytes();
            if self.session.exceeds_output_limit(unsent_bytes) || self.is_evicted() {
                return Ok(());
            }
            while let Some(gate) = self.session.output.gates.pop() {
                gate.await;
            }
            if flow == Flow::CatchUp {
                continue;
            }
            // A blocked client is read too, or nobody would notice that it left.
            let reading = matches!(flow, Flow::Drained | Flow::Blocked);
            if flow == Flow::Close || (reading && self.input_end.is_some()) {
                return self.finish(flow).await;
            }

            if flow == Flow::Drained {
                self.session.start_idling();
            }
            // Replies that go out together wake their clients less often. Without a pipeline that
            // gains nothing.
            if flow == Flow::Drained && waiting > 1 && unsent_bytes < GATHERED_BYTES {
                let_ready_tasks_run().await;
            }
            let blocked_for = self.session.wait.blocked().map(|blocked| blocked.time_left());
            let time_left =
                blocked_for.into_iter().chain(self.session.soft_limit_time_left()).min();
            let event = poll_fn(|cx| match self.poll_event(cx, reading) {
                // With requests left to run, stuck output is no reason to wait.
                Poll::Pending if !reading => Poll::Ready(Ok(Event::TurnOver)),
                // A slow reply was worked out, and has yet to meet the limit.
                Poll::Pending if self.reply.unsent_bytes() > unsent_bytes => {
                    Poll::Ready(Ok(Event::TurnOver))
                }
                Poll::Pending if self.session.expects_mail() && self.session.client.has_mail() => {
                    Poll::Ready(Ok(Event::TurnOver))
                }
                Poll::Pending => self.session.wait.poll_news(cx).map(|()| Ok(Event::Input)),
                polled => polled,
            });
            let event = match time_left {
                Some(time_left) => {
                    tokio::time::timeout(time_left, event).await.unwrap_or(Ok(Event::Input))
                }
                None => event.await,
            };
            match (event?, flow) {
                (Event::Killed, _) => return Ok(()),
                (_, Flow::Park) => {
                    // Adds at most a quarter to the wait, and little work however many wait.
                    let waited = parked_since.get_or_insert_with(Instant::now).elapsed();
                    let news = self.node.store.copies.news.notified();
                    tokio::select! {
                        () = tokio::time::sleep((waited / 4).clamp(SHORTEST_PARK, LONGEST_PARK)) => {}
                        // A lease comes or goes sooner than any timer.
                        () = news, if waited < EAGER_PARK => {}
                    }
                    if self.session.needs_its_client() && self.stream.has_hung_up() {
                        return self.finish(flow).await;
                    }
                }
                (Event::Input, _) => {}
                (Event::Flushed | Event::TurnOver, _) => tokio::task::yield_now().await,
            }
        }
    }

    fn must_read_first(&self) -> bool {
        self.query_buffer.waiting() > 0
            && self.session.must_read_first(self.reply.unsent_bytes(), self.input_bytes)
    }

    /// Takes requests without running them, until the client has read enough or must be closed.
    /// Returns whether it goes on.
    async fn wait_for_reader(&mut self) -> io::Result<bool> {
        self.session.start_idling();
        while self.must_read_first() {
            // No error could reach it, and it may be stuck in a write.
            if self.query_buffer.buffered_bytes() > self.session.limits().buffered_bytes {
                return Ok(false);
            }
            let reading = self.input_end.is_none();
            let event = poll_fn(|cx| match self.poll_event(cx, reading) {
                Poll::Pending if !self.must_read_first() => Poll::Ready(Ok(Event::TurnOver)),
                polled => polled,
            });
            if matches!(event.await?, Event::Killed) {
                return Ok(false);
            }
            self.reader.finish();
            self.session.publish(&self.node.stats, self.reply.protocol);
            tokio::task::yield_now().await;
        }
        Ok(true)
    }

    fn is_evicted(&self) -> bool {
        self.session.settings.client_memory_limit().is_some_and(|limit| {
            self.session
                .client
                .record_buffers(self.query_buffer.memory_bytes(), self.reply.memory_bytes());
            self.node.clients.evict_if_over(&self.session.client, limit, &self.node.stats)
        })
    }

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
        self.input_end = Some(Some(format!("ERR Protocol error: {error}")));
    }

    /// Sends what is left, and then any error that ended the input. A replica is served from here on.
    async fn finish(&mut self, flow: Flow) -> io::Result<()> {
        let error = self.input_end.take().flatten().filter(|_| flow != Flow::Close);
        if let Some(error) = &error {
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
            let request = self.session.kind.sync_request().clone();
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

    fn poll_event(&mut self, cx: &mut Context<'_>, reading: bool) -> Poll<io::Result<Event>> {
        if self.session.client.is_killed(cx.waker()) {
            return Poll::Ready(Ok(Event::Killed));
        }
        let written = self.poll_write(cx)?;
        self.session.note_sent(self.reply.unsent_bytes());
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

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Event>> {
        let mut written = 0;
        while !self.reply.is_empty() {
            if written >= BYTES_PER_TURN {
                return Poll::Ready(Ok(Event::TurnOver));
            }
            let count =
                std::task::ready!(Pin::new(&mut self.stream).poll_write(cx, self.reply.unsent()))?;
            self.reply.advance(count);
            self.session.stats.counts.add(Counter::OutputBytes, count as u64);
            self.session.client.idleness.restart();
            written += count;
        }
        self.input_bytes = 0;
        Pin::new(&mut self.stream).poll_flush(cx).map_ok(|()| Event::Flushed)
    }

    fn parse(&mut self) {
        let limits = self.session.limits();
        let parsed = match self.session.login.is_required() && self.query_buffer.waiting() == 0 {
            true => self.query_buffer.parse_unauthenticated(limits),
            false => self.query_buffer.parse(limits),
        };
        if let Err(error) = parsed {
            self.refuse_input(error);
        }
    }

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
        self.session.client.idleness.restart();
        if count == 0 {
            self.input_end = Some(None);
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
