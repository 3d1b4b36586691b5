//! A connection without a socket, which checks the framing of what it is sent.

use std::task::{Context, Waker};

use super::requests::encode;
use crate::dispatch::Flow;
use crate::resp::Reply;
use crate::util::number::parse_integer;
use crate::workbench::{Connection, LocalNode};

/// A reply such as SRANDMEMBER's may have no end, so the client leaves after so much.
const MAX_REPLY_BYTES: usize = 256 * 1024;
/// After a word that ends in one of these, a request may have no reply or several.
const IRREGULAR: [&str; 6] = ["subscribe", "monitor", "reply", "tracking", "copylease", "replconf"];

pub struct FuzzClient<'n> {
    node: &'n LocalNode,
    connection: Connection<'n>,
    /// Whether each request must get exactly one reply.
    is_regular: bool,
}

impl<'n> FuzzClient<'n> {
    pub fn connect(node: &'n LocalNode) -> FuzzClient<'n> {
        FuzzClient { node, connection: node.connect(0), is_regular: true }
    }

    /// Sends a request, and returns whether a reply came that was no error. A request that blocks
    /// may be served until the next call. Any other wait makes the client reconnect.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> bool {
        let is_waiting = self.connection.session.wait.owes_reply();
        if self.connection.session.client.is_killed(Waker::noop())
            || is_waiting && self.run().0 != Flow::Drained
        {
            *self = FuzzClient::connect(self.node);
        }
        for word in words.iter().map(AsRef::as_ref).filter(|word| word.len() < 16) {
            let word = word.to_ascii_lowercase();
            self.is_regular &= !IRREGULAR.iter().any(|end| word.ends_with(end.as_bytes()));
        }
        self.connection.receive(&encode(words));
        let (flow, replies) = self.run();
        match flow {
            Flow::Drained if self.is_regular => {
                assert_eq!(count_replies(&replies), Some(1), "{}", replies.escape_ascii())
            }
            Flow::Drained | Flow::Blocked => {}
            _ => *self = FuzzClient::connect(self.node),
        }
        replies.first().is_some_and(|&marker| marker != b'-')
    }

    fn run(&mut self) -> (Flow, Vec<u8>) {
        _ = self.connection.session.wait.poll_ready(&mut Context::from_waker(Waker::noop()));
        let flow = self.connection.take_turn();
        let bytes = read(&mut self.connection.reply);
        (if self.connection.reply.is_empty() { flow } else { Flow::End }, bytes)
    }
}

fn read(reply: &mut Reply) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !reply.is_empty() && bytes.len() < MAX_REPLY_BYTES {
        let before = bytes.len();
        bytes.extend_from_slice(reply.unsent());
        reply.advance(bytes.len() - before);
    }
    bytes
}

/// Counts the replies in `bytes`, leaving out pushes. Returns `None` unless all are whole and well
/// formed.
pub fn count_replies(mut bytes: &[u8]) -> Option<usize> {
    let mut count = 0;
    let mut missing = 0; // The elements that the current reply still lacks.
    while let Some(&marker) = bytes.split_off_first() {
        let end = memchr::memchr2(b'\r', b'\n', bytes)?;
        let line = bytes.split_off(..end + 2)?.strip_suffix(b"\r\n")?;
        if missing == 0 {
            count += usize::from(marker != b'>');
        } else {
            missing -= 1;
        }
        let len = || usize::try_from(parse_integer(line)?).ok();
        match marker {
            b'$' | b'*' if line == b"-1" => {}
            b'$' | b'=' => _ = bytes.split_off(..len()? + 2)?.strip_suffix(b"\r\n")?,
            b'*' | b'~' | b'>' => missing += len()?,
            b'%' => missing += 2 * len()?,
            // Clients keep these in 64 signed bits.
            b':' => _ = parse_integer(line)?,
            b'+' | b'-' | b'_' | b'#' | b',' | b'(' => {}
            _ => return None,
        }
    }
    (missing == 0).then_some(count)
}
