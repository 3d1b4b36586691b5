//! The threads that serve clients.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

use super::connection;
use super::seats::ClientPermit;
use crate::command::Server;
use crate::memory::allocator;
use crate::net::tls::Stream;

/// More than can be needed at once: were they to run out, a worker would wait for one.
const SPARE_THREADS: usize = 1 << 16;
/// Lua nests up to 200 C calls, some with 8 KB of buffer. Only what is used takes memory.
pub const STACK_BYTES: usize = 16 << 20;

/// Each worker is a runtime of its own with one thread, so that no connection changes cores. It is
/// of tokio's multi-threaded kind because only that can hand its connections to a spare thread.
pub struct Workers {
    runtimes: Vec<Runtime>,
    adopted: AtomicUsize,
}

impl Workers {
    /// They last as long as the process.
    pub fn start(count: usize) -> io::Result<&'static Workers> {
        let build = |number| {
            let mut builder = Builder::new_multi_thread();
            builder
                .worker_threads(1)
                .max_blocking_threads(SPARE_THREADS)
                .thread_stack_size(STACK_BYTES)
                .thread_name(format!("worker-{number}"));
            let runtime = builder.enable_io().enable_time().build()?;
            // When the system refuses a spare thread, tokio panics unless it has another.
            runtime.spawn_blocking(|| {
                loop {
                    std::thread::park();
                }
            });
            Ok(runtime)
        };
        let runtimes = (0..count).map(build).collect::<io::Result<_>>()?;
        Ok(Box::leak(Box::new(Workers { runtimes, adopted: AtomicUsize::new(0) })))
    }

    /// Starts the tasks that each worker runs beside its connections.
    pub fn start_tasks(&self, server: &'static Server) {
        for (worker, runtime) in self.runtimes.iter().enumerate() {
            runtime.spawn(server.arrival_order.run_rounds(worker));
            runtime.spawn(server.arrival_order.run_catch_ups(worker));
            let mut requests = server.memory.collections.subscribe();
            runtime.spawn(async move {
                while requests.changed().await.is_ok() {
                    allocator::collect();
                }
            });
        }
    }

    /// Gives a new connection to the next worker in turn.
    pub fn adopt(&self, server: &'static Server, stream: TcpStream, is_secure: bool) {
        let Some(seat) = ClientPermit::take(server, &stream) else { return };
        let worker = self.adopted.fetch_add(1, Relaxed) % self.runtimes.len();
        let stream = stream.into_std();
        self.runtimes[worker].spawn(async move {
            let _seat = seat;
            let served = async {
                let tls = is_secure.then(|| server.tls.for_clients().expect("tls-port is set"));
                let stream = Stream::accept(TcpStream::from_std(stream?)?, tls).await?;
                connection::serve(server, stream, worker).await
            };
            if let Err(error) = served.await {
                tracing::debug!("A connection ended: {error}");
            }
        });
    }
}
