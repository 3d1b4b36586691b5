//! Sets up a client's new connection, over TCP or the Unix socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::net::SocketAddress;
use crate::net::tls::Stream;
use crate::node::Node;

/// The longest `tcp-keepalive` that Linux accepts.
const LONGEST_KEEPALIVE: Duration = Duration::from_secs(32_767);

/// An accepted connection, with the addresses of its ends.
pub struct Accepted {
    pub(super) stream: Stream,
    pub(super) address: SocketAddress,
    pub(super) local_address: SocketAddress,
}

impl Accepted {
    /// Sets up a TCP connection, and with `is_secure` runs the TLS handshake.
    pub async fn over_tcp(node: &Node, socket: TcpStream, is_secure: bool) -> io::Result<Accepted> {
        let keepalive = node.settings.borrow().tcp_keepalive.min(LONGEST_KEEPALIVE);
        if !keepalive.is_zero() {
            // As in Redis, a host that has vanished is given up after twice `tcp-keepalive`.
            let probes = TcpKeepalive::new().with_time(keepalive).with_retries(3);
            let interval = (keepalive / 3).max(Duration::from_secs(1));
            SockRef::from(&socket).set_tcp_keepalive(&probes.with_interval(interval))?;
        }
        let address = socket.peer_addr()?.into();
        let local_address = socket.local_addr()?.into();
        let tls = if is_secure {
            Some(node.peers.tls.for_clients().expect("tls-port is set"))
        } else {
            None
        };
        Ok(Accepted { stream: Stream::accept(socket, tls).await?, address, local_address })
    }

    /// Sets up a connection to the Unix socket at `path`.
    pub fn over_unix_socket(socket: UnixStream, path: Arc<str>) -> io::Result<Accepted> {
        let address = SocketAddress::Unix(path);
        let stream = Stream::from_unix(socket)?;
        Ok(Accepted { stream, local_address: address.clone(), address })
    }
}
