//! Network partitions between real processes, without privileges.
//!
//! Each node has a loopback address of its own, and announces ports at which a proxy listens. The
//! proxy knows the caller by its address, and holds bytes back while the two are cut off, as TCP does.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use evenkeel::config::BUS_PORT_OFFSET;

use super::{Node, Ports, StopFlag, TIMEOUT};

/// A TCP proxy between the nodes of a cluster, which can cut any of them off from the others.
#[derive(Default)]
pub struct PartitionProxy {
    shared: Arc<Shared>,
    /// The ports and the address that each node announces.
    announced: Vec<(Ports, Ipv4Addr)>,
}

#[derive(Default)]
struct Shared {
    isolated: Mutex<BTreeSet<IpAddr>>,
    healed: Condvar,
    stop: StopFlag,
}

impl PartitionProxy {
    /// Starts a node that other nodes reach only through the proxy. Tests reach it directly.
    pub fn start_node(&mut self, args: &[&str]) -> Node {
        let mut node = Node::start_with(args);
        let ports = Ports::reserve(1);
        let ip = Ipv4Addr::new(127, 0, 1, self.announced.len() as u8 + 1);
        let port = ports.first;
        let bus_port = port + BUS_PORT_OFFSET;
        self.listen((ip, port).into(), (ip, node.port()).into());
        self.listen((ip, bus_port).into(), (ip, node.bus_port()).into());
        let announced = format!(
            "--cluster-announce-ip {ip} --cluster-announce-port {port} --cluster-announce-bus-port {bus_port}"
        );
        node.restart_at(ip, &announced.split(' ').collect::<Vec<_>>());
        self.announced.push((ports, ip));
        node
    }

    /// Cuts a node off from all other nodes.
    pub fn isolate(&self, node: &Node) {
        self.shared.isolated.lock().unwrap().insert(node.address().ip());
    }

    /// Ends all partitions, and delivers the bytes that were held back.
    pub fn heal(&self) {
        self.shared.isolated.lock().unwrap().clear();
        self.shared.healed.notify_all();
    }

    /// Forwards each connection that arrives at `front` to `back`.
    fn listen(&self, front: SocketAddr, back: SocketAddr) {
        let listener = TcpListener::bind(front).unwrap();
        let shared = self.shared.clone();
        thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                if shared.stop.is_set() {
                    return;
                }
                let (Ok(from), Ok(callee)) = (caller.peer_addr(), TcpStream::connect(back)) else {
                    continue;
                };
                let ends = [from.ip(), back.ip()];
                let backward = (callee.try_clone().unwrap(), caller.try_clone().unwrap());
                for (input, output) in [(caller, callee), backward] {
                    let shared = shared.clone();
                    thread::spawn(move || forward(input, output, ends, &shared));
                }
            }
        });
    }
}

/// Copies one direction of a connection, and waits while either of its `ends` is isolated.
fn forward(mut input: TcpStream, mut output: TcpStream, ends: [IpAddr; 2], shared: &Shared) {
    _ = output.set_nodelay(true);
    let mut buffer = [0; 16 * 1024];
    let is_cut = |isolated: &mut BTreeSet<IpAddr>| ends.iter().any(|ip| isolated.contains(ip));
    loop {
        let count = input.read(&mut buffer).unwrap_or(0);
        let isolated = shared.isolated.lock().unwrap();
        drop(shared.healed.wait_timeout_while(isolated, 2 * TIMEOUT, is_cut));
        if count == 0 || output.write_all(&buffer[..count]).is_err() {
            _ = output.shutdown(Shutdown::Both);
            return;
        }
    }
}

impl Drop for PartitionProxy {
    fn drop(&mut self) {
        self.shared.stop.set();
        self.heal();
        // A connection wakes each listener, which then sees the flag.
        for (ports, ip) in &self.announced {
            for port in [ports.first, ports.first + BUS_PORT_OFFSET] {
                _ = TcpStream::connect((*ip, port));
            }
        }
    }
}
