//! What a service manager expects of a node: a daemon with a pid file, or news for systemd.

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

pub struct Service {
    systemd: Option<SocketAddr>,
    /// To the process that was started, which waits for its daemon.
    parent: Option<PipeWriter>,
}

impl Service {
    /// To be called before any thread is started. Under `daemonize`, only the daemon returns.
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
        let parent = (settings.daemonize && systemd.is_none()).then(fork_daemon).transpose()?;
        Ok(Service { systemd, parent })
    }

    /// For when the node accepts clients. Ends once it has loaded its data too.
    pub async fn announce(&mut self, store: &Store) {
        if let Some(Err(error)) = self.parent.take().map(detach) {
            warn!("Cannot detach from the terminal: {error}");
        }
        while self.systemd.is_some() && store.state().contains(NodeState::LOADING) {
            self.notify("STATUS=Loading\nEXTEND_TIMEOUT_USEC=30000000\n");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.notify("STATUS=Ready to accept connections\nREADY=1\n");
    }

    pub fn notify(&self, news: &str) {
        let Some(address) = &self.systemd else { return };
        let sent = UnixDatagram::unbound().and_then(|socket| {
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            socket.send_to_addr(news.as_bytes(), address)
        });
        if let Err(error) = sent {
            warn!("Cannot notify systemd: {error}");
        }
    }
}

/// The parent stays until the daemon accepts clients, so that its exit code tells how the start went.
fn fork_daemon() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(rustix::process::setsid().map(|_| writer)?),
        _ => {
            drop(writer);
            std::process::exit(reader.read_exact(&mut [0]).map_or(1, |()| 0))
        }
    }
}

fn detach(mut parent: PipeWriter) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    for standard in 0..3 {
        // SAFETY: the standard descriptors stay open, and nothing owns them.
        unsafe { libc::dup2(null.as_raw_fd(), standard) };
    }
    parent.write_all(&[0])
}

/// Removed when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, a node runs without one that it cannot write.
    pub fn write(settings: &Settings) -> Option<PidFile> {
        let path = settings.pidfile.clone()?;
        std::fs::write(&path, format!("{}\n", std::process::id()))
            .inspect_err(|error| warn!("Cannot write pidfile '{}': {error}", path.display()))
            .ok()?;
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
