//! Free loopback ports that no parallel test, in any process, will also be given.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use evenkeel::config::BUS_PORT_OFFSET;
use socket2::{Domain, Socket, Type};

/// The ports to choose from. They and their bus ports lie below the range that the kernel gives to
/// outgoing connections.
const CLIENT_PORTS: Range<u16> = 13_000..20_000;

/// Consecutive client ports, each with its default bus port, reserved until dropped.
///
/// The reservation is the UDP port of the same number. It excludes other tests without being in the
/// way of the server, lasts across the server's restarts, and ends with the process.
pub struct Ports {
    pub first: u16,
    _locks: Vec<UdpSocket>,
}

impl Ports {
    pub fn reserve(count: u16) -> Ports {
        for _ in 0..1000 {
            let first = fastrand::u16(CLIENT_PORTS.start..CLIENT_PORTS.end - count);
            if let Some(locks) = (first..first + count).map(lock).collect() {
                return Ports { first, _locks: locks };
            }
        }
        panic!("no free ports");
    }
}

/// Reserves a port, unless another test has, or it or its bus port is in use.
fn lock(port: u16) -> Option<UdpSocket> {
    let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
    (is_free(port) && is_free(port + BUS_PORT_OFFSET)).then_some(lock)
}

/// Returns whether a TCP port is free. It binds without listening, because a child forked meanwhile
/// holds the socket until its `exec`.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).is_ok()
}
