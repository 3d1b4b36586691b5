//! A node that runs inside the test's own process, for tests of commands.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use evenkeel::config::Settings;
use evenkeel::server::Server;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::{Client, Ports, Reply, wait_until};

/// A node with its own folder and loopback ports, which stops when it is dropped. That waits for the
/// commands that are running. It has no log, and cannot be killed or shut down: a test of those needs
/// a [`Node`](super::Node).
pub struct InProcessNode {
    // The fields are dropped in this order.
    pub server: Server,
    _runtime: Runtime,
    dir: TempDir,
    ports: Ports,
}

impl InProcessNode {
    /// Starts a node that owns every slot, and waits until it is ready for keys.
    #[track_caller]
    pub fn solo() -> InProcessNode {
        InProcessNode::solo_with(&[])
    }

    #[track_caller]
    pub fn solo_with(args: &[&str]) -> InProcessNode {
        let node = InProcessNode::start_in(TempDir::new().unwrap(), Ports::reserve(1), args);
        node.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
        node.wait_until_ok();
        node
    }

    /// Stops the node, and starts another in the same folder and on the same ports.
    #[track_caller]
    pub fn restart_with(self, args: &[&str]) -> InProcessNode {
        drop(self.server);
        drop(self._runtime);
        let node = InProcessNode::start_in(self.dir, self.ports, args);
        node.wait_until_ok();
        node
    }

    #[track_caller]
    fn start_in(dir: TempDir, ports: Ports, args: &[&str]) -> InProcessNode {
        let port = ports.first.to_string();
        let mut arguments = vec!["--port", &port, "--dir", dir.path().to_str().unwrap()];
        arguments.extend(["--bind", "127.0.0.1", "--save", "", "--enable-debug-command", "yes"]);
        arguments.extend(args);
        let arguments: Vec<OsString> = arguments.into_iter().map(OsString::from).collect();
        let mut server = Server::in_process(Settings::load(&arguments).unwrap()).unwrap();
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        runtime.block_on(async { server.serve().unwrap().await });
        InProcessNode { server, _runtime: runtime, dir, ports }
    }

    #[track_caller]
    fn wait_until_ok(&self) {
        wait_until("the cluster is ok", || {
            self.run("CLUSTER INFO").to_string().contains("cluster_state:ok")
        });
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.ports.first).into()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address()).expect("the node accepts a connection")
    }

    /// Calls [`Client::run`] on a new connection.
    #[track_caller]
    pub fn run(&self, command: &str) -> Reply {
        self.client().run(command)
    }

    /// Calls [`Client::check`] on a new connection.
    #[track_caller]
    pub fn check(&self, command: &str, expected: &str) {
        self.client().check(command, expected);
    }
}
