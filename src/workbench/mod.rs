//! The insides that the benchmarks and the fuzzer work on. They exist only in tests and with the
//! feature `workbench`, and are no part of the interface: any release may change them.

pub mod fuzz;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::sync::watch;

use crate::cluster::Cluster;
use crate::command::{self, Server, Session, SharedCluster, run_requests};
use crate::config::Settings;
use crate::migration::TcpCourier;
use crate::resp::Reply;
pub use crate::resp::{Limits, QueryBuffer};
use crate::slot::Slot;
use crate::store::{Route, Store};
use crate::util::time::UnixMillis;
pub use crate::value::stream::{Log, StreamId};
pub use crate::value::{Entry, Hash, KeyTable, List, Set, SortedSet};

/// A node without sockets or files, which serves every slot.
#[derive(Clone, Copy)]
pub struct Node(&'static Server);

/// What a connection does between a read and a write.
pub struct Connection {
    server: &'static Server,
    session: Session,
    query_buffer: QueryBuffer,
    reply: Reply,
}

impl Node {
    /// It lasts as long as the process, and has as many workers' lanes as `settings` say.
    pub fn start(settings: Settings) -> Node {
        let (store, tls) = (Arc::new(Store::new()), &*Box::leak(Box::default()));
        let machine = Cluster::new((&settings).into(), None, 0, UnixMillis::steady());
        let cluster = Box::leak(Box::new(SharedCluster::new(machine, store.clone())));
        let settings = watch::Sender::new(Arc::new(settings));
        let server = Server::start(settings, store, cluster, tls, Box::new(TcpCourier::new(tls)));
        Slot::all().for_each(|slot| server.store.set_route(slot, Route::Owned));
        server.store.set_cluster_up(true);
        std::thread::spawn(|| command::keep_watch(server));
        Node(server)
    }

    pub fn connect(self, worker: usize) -> Connection {
        let (Node(server), address) = (self, SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        let session = Session::new(server, server.clients.add(address, address, -1, worker));
        Connection {
            server,
            session,
            query_buffer: QueryBuffer::default(),
            reply: Reply::default(),
        }
    }
}

impl Connection {
    /// Runs whole requests, and shows `read` their replies.
    pub fn run(&mut self, requests: &[u8], mut read: impl FnMut(&[u8])) {
        let Connection { server, session, query_buffer, reply } = self;
        query_buffer.room().0.extend_from_slice(requests);
        query_buffer.parse(session.limits()).expect("the requests are sound");
        while query_buffer.waiting() > 0 {
            run_requests(server, session, query_buffer, reply);
            session.publish(server, reply.protocol);
            while !reply.is_empty() {
                let bytes = reply.unsent();
                read(bytes);
                let count = bytes.len();
                reply.advance(count);
            }
        }
    }
}
