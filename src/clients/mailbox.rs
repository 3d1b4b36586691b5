//! The messages that other threads have posted to a connection: Pub/Sub messages, invalidations and
//! MONITOR lines.
//!
//! Only the connection writes to its own output, and it collects its mail between replies. So a
//! push can neither overtake a reply nor land inside one.

use bytes::Bytes;

use super::tracker::TrackingMessage;

/// One message for a connection. Clones share their bytes, so a message is encoded once for all its
/// receivers.
#[derive(Clone)]
pub enum Mail {
    /// An encoded array of strings. RESP2 sends it as it is, and RESP3 as a push.
    Push(Bytes),
    /// Bytes that are sent unchanged in both protocols.
    Raw(Bytes),
    /// A shard channel whose slot has left the node, which ends the subscription to it.
    ShardChannelMoved(Bytes),
    /// A message of client-side caching.
    Tracking(TrackingMessage),
}

/// The mail that a connection has not collected yet.
#[derive(Default)]
pub struct Mailbox {
    mail: Vec<Mail>,
    /// The size of the mail, or `usize::MAX` for good once the mailbox has overflowed.
    bytes: usize,
}

/// The error that mail was dropped, so that the connection must close.
pub struct Overflow;

impl Mailbox {
    /// Adds mail, or drops all of it if that reaches `limit_bytes`. Returns whether the connection
    /// needs waking.
    pub fn add(&mut self, mail: Mail, limit_bytes: usize) -> bool {
        let bytes = match (&mail, self.mail.last()) {
            (Mail::Push(bytes) | Mail::Raw(bytes) | Mail::ShardChannelMoved(bytes), _) => {
                bytes.len()
            }
            // A message without keys, such as the one for FLUSHALL, need not be repeated.
            (Mail::Tracking(new), Some(Mail::Tracking(last)))
                if new.bytes() == 0 && new == last =>
            {
                return false;
            }
            (Mail::Tracking(message), _) => message.bytes(),
        };
        let was_empty = self.is_empty();
        self.bytes = self.bytes.saturating_add(bytes.max(size_of::<Mail>()));
        self.mail.push(mail);
        if self.bytes >= limit_bytes {
            *self = Mailbox { mail: Vec::new(), bytes: usize::MAX };
        }
        was_empty
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn memory_bytes(&self) -> usize {
        if self.mail.is_empty() { 0 } else { self.bytes }
    }

    pub fn take(&mut self) -> Result<Vec<Mail>, Overflow> {
        if self.bytes == usize::MAX {
            return Err(Overflow);
        }
        self.bytes = 0;
        Ok(std::mem::take(&mut self.mail))
    }
}
