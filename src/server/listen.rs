//! Listening sockets, for clients, the cluster bus and the metrics.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::error::{StartError, failed};
use crate::config::{BindAddress, Settings};

/// Binds `port` and `tls-port`, unless they are 0. Returns each listener with whether it is for
/// TLS.
pub fn bind_for_clients(settings: &Settings) -> Result<Vec<(TcpListener, bool)>, StartError> {
    let mut listeners = Vec::new();
    for (setting, is_secure) in [("port", false), ("tls-port", true)] {
        let port = settings.client_port(is_secure);
        if port == 0 {
            continue;
        }
        for listener in bind(settings, port, setting)? {
            listeners.push((listener, is_secure));
        }
    }
    Ok(listeners)
}

/// Returns a non-blocking listener on `port` for each address in `bind`. `setting` names the port
/// in errors.
pub fn bind(settings: &Settings, port: u16, setting: &str) -> Result<Vec<TcpListener>, StartError> {
    let mut listeners: Vec<TcpListener> = Vec::new();
    for BindAddress { ip, optional, .. } in &settings.bind {
        let Some(ip) = ip else { continue };
        let address = SocketAddr::new(*ip, port);
        // A name may stand for an address that is listed too.
        if listeners.iter().flat_map(TcpListener::local_addr).any(|bound| bound == address) {
            continue;
        }
        match listen(address, settings.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error) if *optional && is_absent(&error) => {
                tracing::debug!("Not listening on {address}: {error}")
            }
            Err(error) => {
                let what = format!("cannot listen on {address} ({setting}, bind)");
                return Err(failed(what)(error));
            }
        }
    }
    if listeners.is_empty() {
        return Err(failed("cannot listen on any address in bind")(
            io::ErrorKind::AddrNotAvailable.into(),
        ));
    }
    Ok(listeners)
}

fn listen(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket.into())
}

/// Returns whether the error says that the machine has no such address, or no IPv6.
fn is_absent(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
    )
}

/// Accepts connections for ever, and passes each to `handle`.
pub async fn accept_each(listener: tokio::net::TcpListener, mut handle: impl FnMut(TcpStream)) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => handle(stream),
            Err(error) => recover_from(error).await,
        }
    }
}

/// Logs a failure to accept a connection, and waits until it is worth trying again.
pub async fn recover_from(error: io::Error) {
    if error.kind() != io::ErrorKind::ConnectionAborted {
        // Most likely out of descriptors, which trying again at once would not mend.
        tracing::warn!("Cannot accept a connection: {error}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
