//! Which requests let the other workers catch up first, because they depend on what other connections
//! have sent. [`crate::net::arrival`] has the mechanism.

use super::error::{Error, Result};
use super::server::Server;
use super::session::Session;
use super::spec::{Command, Flags};
use crate::store::SlotGuard;

/// Whether other connections' earlier requests have run, for the input that a connection has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Earlier {
    Unknown,
    /// The connection waits for them at a gate, and then runs its request again.
    Awaited,
    Done,
}

impl Session {
    /// Fails with `Busy` if the request must wait for other workers. It does so at most once for
    /// each read, however many requests that brought.
    pub(super) fn catch_up(&mut self, server: &Server) -> Result {
        if self.earlier == Earlier::Done {
            return Ok(());
        }
        let (order, worker) = (&server.arrival_order, self.client.worker);
        let mut waits = Vec::from_iter(order.catch_up(worker));
        // TLS reads without waiting for its turn, so it may also be ahead on its own worker.
        if self.transport.is_secure {
            waits.push(order.round_of(worker));
        }
        if waits.is_empty() {
            self.earlier = Earlier::Done;
            return Ok(());
        }
        for wait in waits {
            self.gates.push(Box::pin(wait));
        }
        self.earlier = Earlier::Awaited;
        Err(Error::Busy)
    }

    /// Catches up before a write that others may be listening for, as with XREAD or for keyspace
    /// notifications, or that may fail their EXEC. One that watches keys itself is the one to let by.
    #[inline]
    pub(super) fn catch_up_before_write(
        &mut self,
        server: &Server,
        command: &Command,
        db: &SlotGuard<'_>,
    ) -> Result {
        if !command.flags.contains(Flags::WRITE) {
            return Ok(());
        }
        let may_break_watch = db.has_watches() && self.watched.is_empty();
        if command.flags.contains(Flags::ORDERED)
            || may_break_watch
            || server.store.announces_writes()
        {
            return self.catch_up(server);
        }
        Ok(())
    }
}
