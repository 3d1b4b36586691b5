//! What a service manager expects of a node: a daemon with a pid file, or notifications to systemd.

#![allow(unsafe_code)]

use std::fs::{File, Permissions};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use crate::config::{Settings, Supervisor};
use crate::store::{NodeState, Store};

/// The node's ties to whatever started it.
pub struct Service {
    /// The socket on which systemd takes notifications, if it supervises the node.
    systemd: Option<SocketAddr>,
    /// The pipe to the original process, which waits until its daemon has started.
    parent: Option<PipeWriter>,
}

impl Service {
    /// Acts on `supervised` and `daemonize`. It must be called before any thread is started. Under
    /// `daemonize`, it returns only in the daemon.
    pub fn start(settings: &Settings) -> io::Result<Service> {
        let socket = std::env::var_os("NOTIFY_SOCKET");
        let systemd = match (settings.supervised, socket) {
            (Supervisor::No, _) | (Supervisor::Auto, None) => None,
            (Supervisor::Systemd, None) => {
                warn!("'supervised' is systemd, but NOTIFY_SOCKET is not set");
                None
            }
            (_, Some(name)) => Some(match name.as_bytes() {
                #[cfg(target_os = "linux")]
                [b'@', name @ ..] => {
                    <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?
                }
                _ => SocketAddr::from_pathname(name)?,
            }),
        };
        let parent =
            if settings.daemonize && systemd.is_none() { Some(fork_daemon()?) } else { None };
        Ok(Service { systemd, parent })
    }

    /// Reports that the node has started. It is called once clients are accepted. A daemon's parent
    /// is told at once, and systemd when the data has been loaded too.
    pub async fn announce(&mut self, store: &Store) {
        if let Some(parent) = self.parent.take()
            && let Err(error) = detach(parent)
        {
            warn!("Cannot detach from the terminal: {error}");
        }
        while self.systemd.is_some() && store.state().contains(NodeState::LOADING) {
            self.notify("STATUS=Loading\nEXTEND_TIMEOUT_USEC=30000000\n");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.notify("STATUS=Ready to accept connections\nREADY=1\n");
    }

    /// Sends systemd a message, as `sd_notify` does, if it supervises the node.
    pub fn notify(&self, message: &str) {
        let Some(address) = &self.systemd else { return };
        let sent = UnixDatagram::unbound().and_then(|socket| {
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            socket.send_to_addr(message.as_bytes(), address)
        });
        if let Err(error) = sent {
            warn!("Cannot notify systemd: {error}");
        }
    }
}

/// Forks, and returns in the daemon with a pipe to its parent. The parent stays until the daemon
/// accepts clients, so that its exit code tells how the start went.
fn fork_daemon() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            rustix::process::setsid()?;
            Ok(writer)
        }
        _ => {
            drop(writer);
            let has_started = reader.read_exact(&mut [0]).is_ok();
            std::process::exit(if has_started { 0 } else { 1 })
        }
    }
}

/// Points the standard streams at `/dev/null`, and lets the parent exit.
fn detach(mut parent: PipeWriter) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    for standard in 0..3 {
        // SAFETY: the standard descriptors stay open, and nothing owns them.
        unsafe { libc::dup2(null.as_raw_fd(), standard) };
    }
    parent.write_all(&[0])
}

/// The pid file, which is removed when this is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// Writes the file if `pidfile` is set. As in Redis, a node that cannot write it runs anyway.
    pub fn write(settings: &Settings) -> Option<PidFile> {
        let path = settings.pidfile.clone()?;
        if let Err(error) = std::fs::write(&path, format!("{}\n", std::process::id())) {
            warn!("Cannot write pidfile '{}': {error}", path.display());
            return None;
        }
        // It holds no secret, and monitors that run as other users read it.
        _ = std::fs::set_permissions(&path, Permissions::from_mode(0o644));
        Some(PidFile(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}
