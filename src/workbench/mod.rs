//! The internals that tests, the benchmarks and the fuzzer use. They exist only in tests and with
//! the feature `workbench`, and are no part of the interface: any release may change them.

pub mod fuzz;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::config::{Settings, SharedSettings};
use crate::dispatch::{Dispatcher, Flow, Handlers, OpenSession};
use crate::net::tls;
use crate::node::Node;
use crate::resp::Reply;
pub use crate::resp::{Limits, QueryBuffer};
use crate::slot::Slot;
use crate::store::{Route, Store};
use crate::util::threads::Threads;
use crate::util::time::UnixMillis;
pub use crate::value::stream::{Log, StreamId};
pub use crate::value::{Entry, Hash, KeyTable, List, Set, SortedSet};

/// A node without sockets or files.
pub struct LocalNode {
    _threads: Threads,
    dispatcher: Dispatcher,
}

/// A connection without a socket. It does what a real one does between a read and a write.
pub struct Connection<'n> {
    dispatcher: &'n Dispatcher,
    session: OpenSession<'n>,
    requests: QueryBuffer,
    reply: Reply,
}

impl LocalNode {
    /// Starts a node that serves every slot, and that has room for as many workers as `settings`
    /// say.
    pub fn start(settings: Settings) -> LocalNode {
        let cluster = Cluster::new((&settings).into(), None, 0, UnixMillis::steady());
        let local = LocalNode::with_cluster(settings, cluster, crate::commands::handlers());
        let store = &local.dispatcher.node.store;
        for slot in Slot::all() {
            store.set_route(slot, Route::Owned);
        }
        store.set_cluster_up(true);
        local
    }

    /// Starts a node that has this view of the cluster.
    fn with_cluster(
        settings: Settings,
        cluster: Cluster,
        handlers: &'static Handlers,
    ) -> LocalNode {
        let settings = SharedSettings::new(settings);
        let store = Arc::new(Store::new());
        let node = Arc::new(Node::new(
            settings,
            &handlers.table,
            store,
            cluster,
            tls::NodeContexts::default(),
        ));
        let threads = Threads::default();
        let skew = node.skew.clone();
        threads.spawn("skew-monitor", move |stop| skew.run(stop)).expect("a thread");
        let relayed = node.clone();
        threads
            .spawn_async("pubsub", async move || relayed.pubsub.deliver_from_bus().await)
            .expect("a thread");
        LocalNode { _threads: threads, dispatcher: Dispatcher::new(node, handlers) }
    }

    pub fn connect(&self, worker: usize) -> Connection<'_> {
        let node = &self.dispatcher.node;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        Connection {
            dispatcher: &self.dispatcher,
            session: OpenSession::new(node, node.clients.add(address, address, -1, worker)),
            requests: QueryBuffer::default(),
            reply: Reply::default(),
        }
    }
}

impl Connection<'_> {
    /// Runs whole requests, none of which may wait, and passes their replies to `read`.
    pub fn run(&mut self, requests: &[u8], mut read: impl FnMut(&[u8])) {
        self.receive(requests);
        while self.requests.request_count() > 0 {
            self.take_turn();
            while !self.reply.is_empty() {
                let bytes = self.reply.unsent();
                read(bytes);
                let count = bytes.len();
                self.reply.advance(count);
            }
        }
    }

    fn receive(&mut self, requests: &[u8]) {
        self.requests.room().0.extend_from_slice(requests);
        self.requests.parse(self.session.limits()).expect("the requests are sound");
    }

    fn take_turn(&mut self) -> Flow {
        let flow =
            self.dispatcher.run_requests(&mut self.session, &mut self.requests, &mut self.reply);
        self.session.update_client_info(&self.dispatcher.node.stats, self.reply.protocol);
        flow
    }
}
