//! What other threads have for a connection. Only the connection writes to its own output, and it
//! collects its mail between replies, so a push can neither overtake a reply nor land inside one.

use bytes::Bytes;

use super::tracker::Notice;

/// Clones share their bytes, so a message is encoded once for all its receivers.
#[derive(Clone)]
pub enum Mail {
    /// An array of strings in RESP2, which RESP3 sends as a push.
    Push(Bytes),
    /// The same bytes in both protocols.
    Line(Bytes),
    /// This shard channel's slot has left the node.
    ChannelLeft(Bytes),
    Notice(Notice),
}

#[derive(Default)]
pub struct Mailbox {
    mail: Vec<Mail>,
    /// Stays at its maximum once mail was dropped.
    bytes: usize,
}

/// Mail was lost, so the connection must close.
pub struct Overflow;

impl Mailbox {
    /// Returns whether the connection needs waking.
    pub fn add(&mut self, mail: Mail, limit_bytes: usize) -> bool {
        let bytes = match (&mail, self.mail.last()) {
            (Mail::Push(bytes) | Mail::Line(bytes) | Mail::ChannelLeft(bytes), _) => bytes.len(),
            // One that names no key tells nothing new the second time.
            (Mail::Notice(new), Some(Mail::Notice(last))) if new.bytes() == 0 && new == last => {
                return false;
            }
            (Mail::Notice(notice), _) => notice.bytes(),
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
