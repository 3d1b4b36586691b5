//! The Unix socket for clients, and its file.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixStream;

use super::error::{StartError, failed};
use super::listen::recover_from;
use crate::config::Settings;
use crate::util::groups;

/// The file of the Unix socket, which is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

/// Binds `unixsocket`, if it is set. Returns a non-blocking listener, and its file.
pub fn bind(settings: &Settings) -> Result<Option<(UnixListener, SocketFile)>, StartError> {
    let Some(path) = &settings.unixsocket else { return Ok(None) };
    let group = match &settings.unixsocketgroup {
        Some(name) => {
            let what = format!("cannot use unixsocketgroup '{name}'");
            Some(groups::id_of(name).map_err(failed(what))?)
        }
        None => None,
    };
    let what = format!("cannot listen on unixsocket '{}'", path.display());
    listen(settings.data_path(path), group, settings).map(Some).map_err(failed(what))
}

fn listen(
    path: PathBuf,
    group: Option<u32>,
    settings: &Settings,
) -> io::Result<(UnixListener, SocketFile)> {
    remove_if_stale(&path)?;
    let socket = new_socket()?;
    socket.bind(&SockAddr::unix(&path)?)?;
    let file = SocketFile { inode: fs::metadata(&path)?.ino(), path };
    // Nobody can connect before `listen`, and so not before the permissions are right.
    if group.is_some() {
        chown(&file.path, None, group)?;
    }
    let mode = if settings.unixsocketperm == 0 { 0o700 } else { settings.unixsocketperm };
    fs::set_permissions(&file.path, Permissions::from_mode(mode))?;
    socket.listen(settings.tcp_backlog)?;
    Ok((socket.into(), file))
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Removes the socket that a killed server has left at `path`. Anything else there is an error,
/// where Redis would delete it.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        metadata => metadata?,
    };
    if !metadata.file_type().is_socket() {
        return Err(io::Error::other("it exists, and is not a socket"));
    }
    match new_socket()?.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("another server is listening on it")),
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another server may have replaced the file.
        if fs::metadata(&self.path).is_ok_and(|metadata| metadata.ino() == self.inode) {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// Accepts connections for ever, and passes each to `handle`.
pub async fn accept_each(listener: tokio::net::UnixListener, mut handle: impl FnMut(UnixStream)) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => handle(stream),
            Err(error) => recover_from(error).await,
        }
    }
}
