//! Asks the kernel whether a client has left or has stopped reading, before the connection's own
//! worker can tell.

#![allow(unsafe_code)]

use std::os::fd::RawFd;

/// The events that mean a closed socket. Only Linux reports the end of a socket's input while some
/// of that is unread.
#[cfg(target_os = "linux")]
const CLOSED: libc::c_short = libc::POLLRDHUP | libc::POLLHUP | libc::POLLERR;
#[cfg(not(target_os = "linux"))]
const CLOSED: libc::c_short = libc::POLLHUP | libc::POLLERR;

/// Returns whether the other side has closed or reset the socket. The caller must keep the socket
/// open meanwhile, or the answer may be about another that has taken its number.
pub fn has_hung_up(socket: RawFd) -> bool {
    let mut polled = libc::pollfd { fd: socket, events: CLOSED, revents: 0 };
    // SAFETY: `poll` writes only to the one entry that it is given, and takes any number as `fd`.
    unsafe { libc::poll(&mut polled, 1, 0) };
    polled.revents & CLOSED != 0
}

/// Returns the bytes that the other side has yet to take from the socket, or 0 if that is not known.
/// The caller must keep the socket open, as for `has_hung_up`.
pub fn unsent_bytes(socket: RawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one `c_int`, and fails for a number that is no socket's.
    unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &mut bytes) };
    bytes as usize
}
