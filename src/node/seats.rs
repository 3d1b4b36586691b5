//! `maxclients`. Sockets are counted from `accept` to `close`, whatever they have said so far.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tracing::warn;

use crate::command::{Counter, Server};
use crate::config::Settings;
use crate::net::open_files;
use crate::util::log_throttle::LogThrottle;

static TAKEN: AtomicUsize = AtomicUsize::new(0);

/// One connection's place, until it is dropped.
pub struct ClientPermit(());

impl ClientPermit {
    /// If there is none, the client has been told so.
    pub fn take(server: &Server, stream: &TcpStream) -> Option<ClientPermit> {
        static LOG: LogThrottle = LogThrottle::new();
        let most = server.settings.borrow().maxclients;
        if TAKEN.fetch_update(Relaxed, Relaxed, |taken| (taken < most).then_some(taken + 1)).is_ok()
        {
            return Some(ClientPermit(()));
        }
        server.stats.add(Counter::RejectedConnections, 1);
        if LOG.allows() {
            warn!("Refusing connections: all {most} of maxclients are in use");
        }
        // Client libraries know the refusal by exactly this text.
        _ = SockRef::from(stream).send(b"-ERR max number of clients reached\r\n");
        None
    }
}

impl Drop for ClientPermit {
    fn drop(&mut self) {
        TAKEN.fetch_sub(1, Relaxed);
    }
}

/// Lowers `maxclients` to what the system allows.
pub fn fit_open_files(settings: &watch::Sender<Arc<Settings>>) {
    let wanted = settings.borrow().maxclients;
    let room = open_files::room_for_clients(settings.borrow().worker_count());
    if room < wanted {
        settings.send_modify(|settings| Arc::make_mut(settings).maxclients = room);
        warn!(
            "maxclients is lowered from {wanted} to {room} to fit the limit on open files: raise \
             'ulimit -n', or LimitNOFILE under systemd"
        );
    }
}
