//! Listening sockets, for clients and for the bus.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::error::{StartError, failed};
use crate::config::{BindAddress, Settings};

/// Each with whether it is for TLS.
pub fn bind_for_clients(settings: &Settings) -> Result<Vec<(TcpListener, bool)>, StartError> {
    let mut all = Vec::new();
    for (setting, is_secure) in [("port", false), ("tls-port", true)] {
        if let port @ 1.. = settings.client_port(is_secure) {
            all.extend(bind(settings, port, setting)?.into_iter().map(|it| (it, is_secure)));
        }
    }
    Ok(all)
}

/// Non-blocking listeners on `port`, which the setting called `setting` gave.
pub fn bind(settings: &Settings, port: u16, setting: &str) -> Result<Vec<TcpListener>, StartError> {
    let mut listeners = Vec::new();
    for BindAddress { ip, optional } in &settings.bind {
        let address = SocketAddr::new(*ip, port);
        match listen(address, settings.tcp_backlog) {
            Err(error) if *optional && is_absent(&error) => {
                tracing::debug!("Not listening on {address}: {error}")
            }
            result => listeners.push(
                result.map_err(failed(format!("cannot listen on {address} ({setting}, bind)")))?,
            ),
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

/// The machine has no such address, or no IPv6.
fn is_absent(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
    )
}

pub async fn accept_each(listener: tokio::net::TcpListener, mut adopt: impl FnMut(TcpStream)) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => adopt(stream),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Most likely out of descriptors, which trying again at once would not mend.
                tracing::warn!("Cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
