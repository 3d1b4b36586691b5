//! Partitions between real processes, without privileges.
//!
//! Each node has a loopback address of its own, and announces ports at which a relay listens. The
//! relay knows the caller by its address, and holds bytes back while the two are cut off, as TCP does.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use evenkeel::config::BUS_PORT_OFFSET;

use super::{Node, PATIENCE, Ports};

#[derive(Default)]
pub struct Switchboard {
    state: Arc<(Mutex<State>, Condvar)>,
    relays: Vec<(Ports, Ipv4Addr)>,
}

#[derive(Default)]
struct State {
    isolated: BTreeSet<IpAddr>,
    is_over: bool,
}

impl Switchboard {
    /// A fresh node, which others reach only through here. Tests reach it directly.
    pub fn start_node(&mut self, args: &[&str]) -> Node {
        let (mut node, ports) = (Node::start_with(args), Ports::reserve(1));
        let ip = Ipv4Addr::new(127, 0, 1, self.relays.len() as u8 + 1);
        let (port, bus_port) = (ports.first, ports.first + BUS_PORT_OFFSET);
        self.relay((ip, port).into(), (ip, node.port()).into());
        self.relay((ip, bus_port).into(), (ip, node.bus_port()).into());
        let announced = format!(
            "--cluster-announce-ip {ip} --cluster-announce-port {port} --cluster-announce-bus-port {bus_port}"
        );
        node.restart_at(ip, &announced.split(' ').collect::<Vec<_>>());
        self.relays.push((ports, ip));
        node
    }

    pub fn isolate(&self, node: &Node) {
        self.change(|state| _ = state.isolated.insert(node.address().ip()));
    }

    pub fn heal(&self) {
        self.change(|state| state.isolated.clear());
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.0.lock().unwrap());
        self.state.1.notify_all();
    }

    fn relay(&self, front: SocketAddr, back: SocketAddr) {
        let (listener, state) = (TcpListener::bind(front).unwrap(), self.state.clone());
        thread::spawn(move || {
            let callers = listener.incoming().flatten();
            for caller in callers.take_while(|_| !state.0.lock().unwrap().is_over) {
                let (Ok(from), Ok(callee)) = (caller.peer_addr(), TcpStream::connect(back)) else {
                    continue;
                };
                let ends = [from.ip(), back.ip()];
                let backward = (callee.try_clone().unwrap(), caller.try_clone().unwrap());
                for (input, output) in [(caller, callee), backward] {
                    let state = state.clone();
                    thread::spawn(move || carry(input, output, ends, &state));
                }
            }
        });
    }
}

fn carry(
    mut input: TcpStream,
    mut output: TcpStream,
    ends: [IpAddr; 2],
    (state, news): &(Mutex<State>, Condvar),
) {
    let (mut buffer, _) = ([0; 16 * 1024], output.set_nodelay(true));
    loop {
        let count = input.read(&mut buffer).unwrap_or(0);
        let is_cut = |state: &mut State| ends.iter().any(|ip| state.isolated.contains(ip));
        drop(news.wait_timeout_while(state.lock().unwrap(), 2 * PATIENCE, is_cut));
        if count == 0 || output.write_all(&buffer[..count]).is_err() {
            _ = output.shutdown(Shutdown::Both);
            return;
        }
    }
}

impl Drop for Switchboard {
    fn drop(&mut self) {
        self.change(|state| *state = State { is_over: true, ..State::default() });
        // Wakes the listeners.
        for (ports, ip) in &self.relays {
            for port in [ports.first, ports.first + BUS_PORT_OFFSET] {
                _ = TcpStream::connect((*ip, port));
            }
        }
    }
}
