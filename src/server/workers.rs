//! The threads that serve clients.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use socket2::SockRef;
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, Handle, Runtime};

use super::connection::{self, Accepted};
use crate::clients::{ClientPermit, SPARE_THREADS_PER_WORKER, SlowPool};
use crate::dispatch::Dispatcher;
use crate::memory::allocator;
use crate::node::Node;
use crate::util::threads::LUA_STACK_BYTES;
use crate::util::worker::releasing_pages;

/// The spare threads that a worker has for work that needs no permit, such as SAVE. Once a worker
/// has run out, such work holds it up until some has ended.
const OTHER_SPARE_THREADS: usize = 20;

/// The workers of a node. Dropping this closes their connections.
pub struct Workers {
    _workers: Vec<Worker>,
    acceptor: Arc<Acceptor>,
}

/// A runtime with one thread, so that no connection moves between workers. It is of tokio's
/// multi-threaded kind because only that supports `block_in_place`, which hands the worker's other
/// connections to a spare thread.
struct Worker {
    /// One spare thread stays alive until this is dropped.
    _keeps_spare: mpsc::Sender<()>,
    runtime: Runtime,
}

/// Assigns new connections to the workers, round robin.
pub struct Acceptor {
    dispatcher: Dispatcher,
    workers: Vec<Handle>,
    /// The number of connections that have been assigned.
    assigned: AtomicUsize,
}

impl Workers {
    /// Starts as many workers as the settings ask for.
    pub fn start(dispatcher: &Dispatcher) -> io::Result<Workers> {
        let node = &dispatcher.node;
        let count = node.settings.borrow().worker_count();
        let workers =
            (0..count).map(|number| Worker::start(node, number)).collect::<io::Result<Vec<_>>>()?;
        let acceptor = Acceptor {
            dispatcher: dispatcher.clone(),
            workers: workers.iter().map(|worker| worker.runtime.handle().clone()).collect(),
            assigned: AtomicUsize::new(0),
        };
        Ok(Workers { _workers: workers, acceptor: Arc::new(acceptor) })
    }

    pub fn acceptor(&self) -> Arc<Acceptor> {
        self.acceptor.clone()
    }
}

impl Worker {
    /// Starts a worker, and the tasks that it runs beside its connections.
    fn start(node: &Arc<Node>, number: usize) -> io::Result<Worker> {
        let slow_threads = SlowPool::threads(node.settings.borrow().worker_count());
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(slow_threads + SPARE_THREADS_PER_WORKER + OTHER_SPARE_THREADS)
            .thread_stack_size(LUA_STACK_BYTES)
            .thread_name(format!("worker-{number}"))
            .enable_io()
            .enable_time()
            .build()?;
        // When the system refuses a spare thread, tokio panics unless it has another.
        let (keeps_spare, is_dropped) = mpsc::channel::<()>();
        runtime.spawn_blocking(move || is_dropped.recv());

        let for_rounds = node.clone();
        runtime.spawn(async move { for_rounds.arrival_order.run_rounds(number).await });
        let for_catch_ups = node.clone();
        runtime.spawn(async move { for_catch_ups.arrival_order.run_catch_ups(number).await });
        let mut collections = node.eviction.purge_requests.subscribe();
        runtime.spawn(async move {
            while collections.changed().await.is_ok() {
                allocator::collect();
            }
        });
        Ok(Worker { _keeps_spare: keeps_spare, runtime })
    }
}

impl Acceptor {
    /// Gives a new TCP connection to a worker, unless `maxclients` refuses it.
    pub fn assign(&self, stream: TcpStream, is_secure: bool) {
        let Some(permit) = self.admit(SockRef::from(&stream)) else { return };
        let stream = stream.into_std();
        let node = self.dispatcher.node.clone();
        self.spawn(permit, async move {
            Accepted::over_tcp(&node, TcpStream::from_std(stream?)?, is_secure).await
        });
    }

    /// Does the same for a connection to the Unix socket at `path`.
    pub fn assign_unix(&self, stream: UnixStream, path: Arc<str>) {
        let Some(permit) = self.admit(SockRef::from(&stream)) else { return };
        let stream = stream.into_std();
        self.spawn(permit, async move { Accepted::over_unix_socket(stream?, path) });
    }

    /// Counts a connection toward `maxclients`, or else tells it that there is no room.
    fn admit(&self, socket: SockRef<'_>) -> Option<ClientPermit> {
        let node = &self.dispatcher.node;
        let maxclients = node.settings.borrow().maxclients;
        let permit = node.clients.try_admit(maxclients, &node.stats);
        if permit.is_none() {
            // Client libraries know the refusal by exactly this text.
            _ = socket.send(b"-ERR max number of clients reached\r\n");
        }
        permit
    }

    /// Has the next worker in turn set a connection up, and serve it.
    fn spawn(
        &self,
        permit: ClientPermit,
        set_up: impl Future<Output = io::Result<Accepted>> + Send + 'static,
    ) {
        let worker = self.assigned.fetch_add(1, Relaxed) % self.workers.len();
        let dispatcher = self.dispatcher.clone();
        // It is boxed so that the connection's task does not keep room for it.
        let set_up = Box::pin(set_up);
        self.workers[worker].spawn(async move {
            let _permit = permit;
            let served = async {
                let accepted = set_up.await?;
                connection::serve(&dispatcher, accepted, worker).await
            };
            if let Err(error) = releasing_pages(served).await {
                tracing::debug!("A connection ended: {error}");
            }
        });
    }
}
