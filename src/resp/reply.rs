//! A connection's output, in RESP2 or RESP3.
//!
//! Most replies are encoded at once into one buffer. A huge one is a stream over a frozen view,
//! encoded a piece at a time as the socket takes it, long after the slot's lock was released.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;

use crate::memory::prefetch::prefetch_pages;
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;

/// About how much is encoded, and written, in one go.
const PIECE_BYTES: usize = 64 * 1024;
const FULL_BYTES: usize = 4 * PIECE_BYTES;
/// The most that an `attempt` copies.
const ATTEMPT_BYTES: usize = 512 * 1024;
/// About what the frame of a string takes, and a short item with its frame.
const FRAME_BYTES: usize = 8;
const ITEM_BYTES: usize = 32;
/// A connection keeps a buffer of up to this size. A larger one goes back to its thread.
const KEPT_BYTES: usize = 16 * 1024;

thread_local! {
    /// Shared by a worker's connections, so that it stays in the cache and idle ones hold none.
    static LARGE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Default)]
pub struct Reply {
    pub protocol: Protocol,
    /// What goes out before `tail`.
    parts: VecDeque<Part>,
    parts_bytes: usize,
    tail: Vec<u8>,
    /// How much of the first part, or else of the tail, is sent.
    sent: usize,
    /// The sum of the streams' estimates, each of which may be as large as a `usize`.
    owed_bytes: u128,
    /// The bytes of the strings in the `attempt` under way.
    attempted: Option<usize>,
}

enum Part {
    Bytes(Vec<u8>),
    /// With an estimate of the bytes that it has yet to encode.
    Stream(Protocol, usize, Box<Stream>),
}

/// Writes some more of a reply, and returns whether any is left.
type Stream = dyn FnMut(&mut Reply) -> bool + Send;

/// A place in the output, good until any of it is sent.
#[derive(Clone, Copy)]
pub struct Mark {
    parts: usize,
    tail: usize,
}

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, ..Reply::default() }
    }

    /// Adds a reply that was written apart, none of which is sent.
    pub fn append(&mut self, mut other: Reply) {
        if other.parts.is_empty() {
            return self.tail.extend_from_slice(&other.tail);
        }
        self.seal_tail();
        self.parts_bytes += other.parts_bytes;
        self.owed_bytes += other.owed_bytes;
        self.parts.append(&mut other.parts);
        self.tail = other.tail;
    }

    #[inline]
    pub fn ok(&mut self) {
        self.tail.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.status_bytes(text.as_bytes());
    }

    pub fn status_bytes(&mut self, text: &[u8]) {
        self.line(b'+', text);
    }

    /// `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.header(b':', number);
    }

    pub fn boolean(&mut self, flag: bool) {
        self.line(self.either(b':', b'#'), &[self.either(b"01", b"ft")[usize::from(flag)]]);
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            self.bulk(on_one_line(digits).collect::<Vec<_>>())
        } else {
            self.line(b'(', digits)
        }
    }

    /// 1 or 0.
    pub fn flag(&mut self, flag: bool) {
        self.integer(u8::from(flag));
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if let Some(attempted) = &mut self.attempted {
            *attempted += bytes.len() + FRAME_BYTES;
            if *attempted > ATTEMPT_BYTES {
                return;
            }
        }
        if bytes.len() + FRAME_BYTES > self.tail.capacity() - self.tail.len() {
            self.make_room(bytes.len() + FRAME_BYTES);
        }
        prefetch_pages(bytes);
        self.length(b'$', bytes.len());
        self.tail.extend_from_slice(bytes);
        self.end_line();
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub fn double(&mut self, number: f64) {
        self.decimal(&Double(number).text());
    }

    /// A double that is spelled out already.
    pub fn decimal(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            self.bulk(text)
        } else {
            self.line(b',', text.as_bytes())
        }
    }

    #[inline]
    pub fn text(&mut self, text: PagedBytes<'_>) {
        match text {
            PagedBytes::Flat(bytes) => self.bulk(bytes),
            PagedBytes::Paged(pages) => self.text_range(text, 0..pages.len()),
        }
    }

    #[inline]
    pub fn text_or_null(&mut self, text: Option<PagedBytes<'_>>) {
        match text {
            Some(text) => self.text(text),
            None => self.null(),
        }
    }

    pub fn text_range(&mut self, text: PagedBytes<'_>, mut range: Range<usize>) {
        let pages = match text {
            PagedBytes::Flat(bytes) => return self.bulk(&bytes[range]),
            PagedBytes::Paged(pages) => pages.clone(),
        };
        self.length(b'$', range.len());
        self.stream(range.len(), move |reply| {
            if range.is_empty() {
                reply.end_line();
                return false;
            }
            let piece = PagedBytes::Paged(&pages).piece(range.clone());
            reply.tail.extend_from_slice(piece);
            range.start += piece.len();
            true
        });
    }

    /// Text for people, which redis-cli prints as it is.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text.as_ref());
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.length(b'=', text.len() + 4);
        self.tail.extend_from_slice(&format);
        self.tail.push(b':');
        self.tail.extend_from_slice(text);
        self.end_line();
    }

    #[inline]
    pub fn null(&mut self) {
        self.tail.extend_from_slice(self.either(b"$-1\r\n", b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.tail.extend_from_slice(self.either(b"*-1\r\n", b"_\r\n"));
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.length(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.length(self.either(b'*', b'~'), len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.length(self.either(b'*', b'%'), self.either(2 * pairs, pairs));
    }

    /// Starts data that is no reply to a request.
    pub fn push(&mut self, len: usize) {
        self.length(self.either(b'*', b'>'), len);
    }

    /// Adds the bytes of an array as a push.
    pub fn push_encoded(&mut self, array: &[u8]) {
        self.tail.push(self.either(b'*', b'>'));
        self.encoded(&array[1..]);
    }

    pub fn encoded(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    /// All that was written, none of which is sent.
    pub fn into_bytes(mut self) -> Vec<u8> {
        if self.parts.is_empty() {
            return self.tail;
        }
        let mut bytes = Vec::new();
        while !self.is_empty() {
            let before = bytes.len();
            bytes.extend_from_slice(self.unsent());
            self.advance(bytes.len() - before);
        }
        bytes
    }

    /// An array of strings.
    pub fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// Keeps what `write` writes only if that is quick to copy. Otherwise it copies little, and
    /// fails with the size of the whole.
    #[inline]
    pub fn attempt<R>(&mut self, write: impl FnOnce(&mut Reply) -> R) -> Result<R, usize> {
        let (mark, outer) = (self.mark(), self.attempted);
        let before = *self.attempted.get_or_insert(0);
        let result = write(self);
        let after = std::mem::replace(&mut self.attempted, outer).unwrap_or(before);
        if after > ATTEMPT_BYTES {
            self.rewind(mark);
            return Err(after - before);
        }
        self.attempted = outer.and(Some(after));
        Ok(result)
    }

    /// Calls `more`, which will write about `bytes` in all, until it returns false. Calls past the
    /// first piece happen as the client reads.
    pub fn stream(
        &mut self,
        bytes: usize,
        mut more: impl FnMut(&mut Reply) -> bool + Send + 'static,
    ) {
        let before = self.encoded_bytes();
        if self.encode_piece(&mut more) {
            self.stream_later(bytes.saturating_sub(self.encoded_bytes() - before), more);
        }
    }

    /// As `stream`, but even the first call waits for its turn to be sent, when no lock is held.
    pub fn stream_later(
        &mut self,
        bytes: usize,
        more: impl FnMut(&mut Reply) -> bool + Send + 'static,
    ) {
        self.seal_tail();
        self.owed_bytes += bytes as u128;
        self.parts.push_back(Part::Stream(self.protocol, bytes, Box::new(more)));
    }

    /// Streams short `items`, each written by `write`.
    pub fn stream_items<I>(
        &mut self,
        items: I,
        mut write: impl FnMut(&mut Reply, I::Item) + Send + 'static,
    ) where
        I: IntoIterator<IntoIter: Send + 'static>,
    {
        let mut items = items.into_iter();
        self.stream(items.size_hint().0 * ITEM_BYTES, move |reply| {
            items.next().map(|item| write(reply, item)).is_some()
        });
    }

    /// Leaves a slow reply to be worked out when its turn to be sent comes, and no lock is held.
    /// Until then it counts as `bytes`, which is 0 if it may well be short.
    pub fn defer(&mut self, bytes: usize, write: impl FnOnce(&mut Reply) + Send + 'static) {
        let mut write = Some(write);
        self.stream_later(bytes, move |reply| {
            write.take().into_iter().for_each(|write| write(reply));
            false
        });
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { parts: self.parts.len(), tail: self.tail.len() }
    }

    /// Lets `write` put a header at `mark`, for a length that was not known then.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Reply)) {
        let old_len = self.tail.len();
        write(self);
        let added = self.tail.len() - old_len;
        if let Some(Part::Bytes(bytes)) = self.parts.get_mut(mark.parts) {
            bytes.splice(mark.tail..mark.tail, self.tail.drain(old_len..));
            self.parts_bytes += added;
        } else {
            self.tail[mark.tail..].rotate_right(added);
        }
    }

    /// Takes back everything written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        for part in self.parts.drain(mark.parts..).rev() {
            match part {
                Part::Bytes(bytes) => {
                    self.parts_bytes -= bytes.len();
                    self.tail = bytes;
                }
                Part::Stream(_, owed, _) => self.owed_bytes -= owed as u128,
            }
        }
        self.tail.truncate(mark.tail);
    }

    /// Whether enough has gathered to be worth sending at once.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.tail.len() > FULL_BYTES
    }

    /// To be called between replies, so that a backlog is never moved to a larger buffer whole.
    #[inline]
    pub fn cut_if_full(&mut self) {
        if self.is_full() {
            self.seal_tail();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.tail.is_empty()
    }

    /// Whether so little waits to be sent that encoding more now is worthwhile.
    pub fn has_room(&self) -> bool {
        self.encoded_bytes() < PIECE_BYTES
    }

    /// With an estimate of what streams have yet to encode.
    pub fn unsent_bytes(&self) -> usize {
        let bytes = (self.encoded_bytes() - self.sent) as u128 + self.owed_bytes;
        bytes.try_into().unwrap_or(usize::MAX)
    }

    /// Grows by the length of what is written, or its estimate, as long as nothing is sent. It wraps.
    #[inline]
    pub fn odometer(&self) -> u64 {
        ((self.parts_bytes + self.tail.len()) as u64).wrapping_add(self.owed_bytes as u64)
    }

    /// Without the spare room of a buffer that it has borrowed from its thread.
    pub fn memory_bytes(&self) -> usize {
        self.parts_bytes + self.tail.capacity().min(self.own_tail_bytes())
    }

    fn own_tail_bytes(&self) -> usize {
        KEPT_BYTES.max(2 * self.tail.len())
    }

    /// The next bytes to send; empty only if there are none.
    pub fn unsent(&mut self) -> &[u8] {
        loop {
            match self.parts.front() {
                Some(Part::Stream(..)) => self.expand_stream(),
                Some(Part::Bytes(bytes)) if bytes.is_empty() => drop(self.parts.pop_front()),
                _ => break,
            }
        }
        match self.parts.front() {
            Some(Part::Bytes(bytes)) => &bytes[self.sent..],
            _ => &self.tail[self.sent..],
        }
    }

    /// Records that `count` of the bytes from `unsent` went out.
    pub fn advance(&mut self, count: usize) {
        self.sent += count;
        match self.parts.front() {
            Some(Part::Bytes(bytes)) if self.sent == bytes.len() => {
                self.parts_bytes -= std::mem::take(&mut self.sent);
                self.parts.pop_front();
            }
            None if self.sent == self.tail.len() => {
                self.sent = 0;
                self.tail.clear();
                if self.tail.capacity() > KEPT_BYTES {
                    self.tail.shrink_to(2 * FULL_BYTES);
                    LARGE_BUFFER.set(std::mem::take(&mut self.tail));
                }
            }
            _ => {}
        }
    }

    /// Puts the first stream's next piece in front of it.
    fn expand_stream(&mut self) {
        let Some(Part::Stream(protocol, owed, mut more)) = self.parts.pop_front() else { return };
        self.owed_bytes -= owed as u128;
        let mut piece =
            Reply { protocol, tail: Vec::with_capacity(2 * PIECE_BYTES), ..Reply::default() };
        if piece.encode_piece(&mut more) {
            let owed = owed.saturating_sub(piece.unsent_bytes());
            self.owed_bytes += owed as u128;
            self.parts.push_front(Part::Stream(protocol, owed, more));
        }
        piece.seal_tail();
        self.parts_bytes += piece.parts_bytes;
        self.owed_bytes += piece.owed_bytes;
        piece.parts.into_iter().rev().for_each(|part| self.parts.push_front(part));
    }

    /// Returns whether the stream goes on. Stops early while much is waiting to be sent already.
    fn encode_piece(&mut self, more: &mut (impl FnMut(&mut Reply) -> bool + ?Sized)) -> bool {
        while self.has_room() {
            if !more(self) {
                return false;
            }
        }
        true
    }

    #[cold]
    fn make_room(&mut self, bytes: usize) {
        if self.tail.len() + bytes > KEPT_BYTES && self.tail.capacity() <= KEPT_BYTES {
            let small = std::mem::replace(&mut self.tail, LARGE_BUFFER.take());
            self.tail.extend_from_slice(&small);
        }
        self.tail.reserve(bytes);
    }

    fn encoded_bytes(&self) -> usize {
        self.parts_bytes + self.tail.len()
    }

    fn seal_tail(&mut self) {
        self.tail.shrink_to(self.own_tail_bytes());
        self.parts_bytes += self.tail.len();
        self.parts.push_back(Part::Bytes(std::mem::take(&mut self.tail)));
    }

    fn either<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    fn line(&mut self, marker: u8, text: &[u8]) {
        self.tail.push(marker);
        self.tail.extend(on_one_line(text));
        self.end_line();
    }

    #[inline(always)]
    fn length(&mut self, marker: u8, len: usize) {
        let (tens, ones) = (b'0'.wrapping_add((len / 10) as u8), b'0' + (len % 10) as u8);
        match len {
            0..10 => self.tail.extend_from_slice(&[marker, ones, b'\r', b'\n']),
            10..100 => self.tail.extend_from_slice(&[marker, tens, ones, b'\r', b'\n']),
            _ => self.header(marker, len),
        }
    }

    #[inline]
    fn header(&mut self, marker: u8, number: impl itoa::Integer) {
        self.tail.push(marker);
        self.tail.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.end_line();
    }

    #[inline]
    fn end_line(&mut self) {
        self.tail.extend_from_slice(b"\r\n");
    }
}

/// Line breaks become spaces, or a user's text could pose as a further reply.
fn on_one_line(text: &[u8]) -> impl Iterator<Item = u8> {
    text.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_not_charged_for_the_buffer_that_another_left() {
        let (mut first, mut second) = (Reply::default(), Reply::default());
        first.bulk(vec![0; 400_000]);
        let sent = first.unsent().len();
        first.advance(sent);
        second.bulk([0; 20_000]);
        assert!(second.tail.capacity() > 400_000);
        assert!(first.memory_bytes() == 0 && second.memory_bytes() < 41_000);
    }

    fn drain(reply: &mut Reply, step: usize) -> Vec<u8> {
        let mut sent = Vec::new();
        while !reply.is_empty() {
            let unsent = reply.unsent();
            let count = unsent.len().min(step);
            sent.extend_from_slice(&unsent[..count]);
            reply.advance(count);
        }
        assert_eq!(reply.unsent_bytes(), 0);
        sent
    }

    #[test]
    fn a_huge_reply_is_encoded_as_it_is_sent_and_keeps_its_place() {
        let value = vec![b'x'; 40 * PIECE_BYTES + 7];
        let pages = PagedBytes::Flat(&value).to_pages();
        let mut reply = Reply::default();
        reply.ok();
        reply.text(PagedBytes::Paged(&pages));
        reply.integer(-5);
        assert!(reply.memory_bytes() < 3 * PIECE_BYTES);
        assert!(reply.unsent_bytes().abs_diff(value.len()) < 99);
        let header = format!("+OK\r\n${}\r\n", value.len());
        assert!(drain(&mut reply, 10_000) == [header.as_bytes(), &value, b"\r\n:-5\r\n"].concat());
    }

    #[test]
    fn rewinding_takes_back_streams_too() {
        let mut reply = Reply::default();
        reply.ok();
        let mark = reply.mark();
        reply.text(PagedBytes::Paged(&PagedBytes::Flat(&vec![0; 9 * PIECE_BYTES]).to_pages()));
        reply.null();
        reply.rewind(mark);
        assert_eq!(reply.unsent_bytes(), 5);
        assert_eq!(drain(&mut reply, 2), b"+OK\r\n");
    }

    #[test]
    fn an_attempt_copies_nothing_huge() {
        let (mut reply, huge) = (Reply::default(), vec![0; 2 * ATTEMPT_BYTES]);
        assert_eq!(reply.attempt(|reply| reply.bulk("a")), Ok(()));
        assert_eq!(reply.attempt(|reply| reply.bulks([&huge])), Err(huge.len() + FRAME_BYTES));
        assert!(reply.memory_bytes() < PIECE_BYTES);
        assert_eq!(drain(&mut reply, 99), b"$1\r\na\r\n");
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error(b"ERR no 'a\r\n+OK'");
        assert_eq!(drain(&mut reply, 99), b"-ERR no 'a  +OK'\r\n");
    }
}
