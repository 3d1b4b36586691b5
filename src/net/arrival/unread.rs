//! Tells any thread whether one of a worker's sockets has input that nobody has read.
//!
//! The worker's own epoll cannot tell, since it forgets an event as soon as it has reported it. So the
//! sockets are also in a second epoll, which nobody ever waits on. That is itself readable for as long
//! as one of them is. Without epoll, there may always be input.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

#[cfg(target_os = "linux")]
use rustix::event::epoll;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A set of sockets that can be checked for unread input. A socket leaves the set when it is
/// closed.
pub struct UnreadInput {
    epoll: Option<OwnedFd>,
}

impl UnreadInput {
    #[cfg(target_os = "linux")]
    pub fn new() -> UnreadInput {
        UnreadInput { epoll: epoll::create(epoll::CreateFlags::CLOEXEC).ok() }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn new() -> UnreadInput {
        UnreadInput { epoll: None }
    }

    #[cfg(target_os = "linux")]
    pub fn add(&self, socket: BorrowedFd<'_>) -> io::Result<()> {
        if let Some(set) = &self.epoll {
            epoll::add(set, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    pub fn add(&self, _: BorrowedFd<'_>) -> io::Result<()> {
        Ok(())
    }

    /// Says for each of the sets whether it may have unread input, with one system call for them all.
    pub fn check_each<'a>(sets: impl ExactSizeIterator<Item = &'a UnreadInput>) -> Vec<bool> {
        let count = sets.len();
        let epolls = sets.filter_map(|set| set.epoll.as_ref());
        let mut polled: Vec<_> = epolls.map(|set| PollFd::new(set, PollFlags::IN)).collect();
        let at_once = Timespec::default();
        if polled.is_empty() || polled.len() < count || poll(&mut polled, Some(&at_once)).is_err() {
            return vec![true; count];
        }
        polled.iter().map(|set| !set.revents().is_empty()).collect()
    }
}
