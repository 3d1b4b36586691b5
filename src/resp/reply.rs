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
use crate::util::time::Ticks;

/// About how much of a stream is encoded, and written, at a time.
const PIECE_BYTES: usize = 64 * 1024;
/// The time after which a piece is sent as it is, since some elements are slow to find.
const PIECE_NANOS: u64 = 1_000_000;
/// The size from which the output is worth sending before more requests run.
const FULL_BYTES: usize = 4 * PIECE_BYTES;
/// The most bytes that `attempt` copies.
const ATTEMPT_BYTES: usize = 512 * 1024;
/// An estimate of the framing around a bulk string.
const FRAME_BYTES: usize = 8;
/// An estimate of a short item with its framing.
const ITEM_BYTES: usize = 32;
/// A connection keeps a buffer of up to this size. A larger one goes back to its thread.
const KEPT_BYTES: usize = 16 * 1024;

thread_local! {
    /// A spare buffer that a worker's connections share, so that it stays in the CPU's cache and
    /// idle connections hold none.
    static LARGE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// The output buffer of a connection, with a method to write each RESP type.
///
/// The output is `parts` followed by `tail`. Replies are written to `tail`, and `parts` is empty
/// unless a reply is streamed or much is waiting to be sent.
#[derive(Default)]
pub struct Reply {
    pub protocol: Protocol,
    parts: VecDeque<Part>,
    /// The total length of the encoded parts.
    parts_bytes: usize,
    tail: Vec<u8>,
    /// The number of bytes that were sent of the first part, or of the tail if there is no part.
    sent: usize,
    /// The estimated bytes that streams have yet to encode. Each estimate may be as large as a
    /// `usize`.
    unencoded_bytes: u128,
    /// The bytes of the bulk strings in the `attempt` that is under way.
    attempted: Option<usize>,
}

enum Part {
    Bytes(Vec<u8>),
    /// A reply that is encoded as it is sent. `remaining_bytes` is an estimate.
    Stream {
        protocol: Protocol,
        remaining_bytes: usize,
        more: Box<Stream>,
    },
    /// A value that is dropped once the output before it has been sent.
    Kept {
        _value: Box<dyn Send>,
    },
}

/// Writes some more of a reply, and returns whether any is left.
type Stream = dyn FnMut(&mut Reply) -> bool + Send;

/// A position in the output. It is valid until any output is sent.
#[derive(Clone, Copy)]
pub struct Mark {
    parts: usize,
    tail: usize,
}

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, ..Reply::default() }
    }

    /// Appends the output of `other`, none of which may have been sent.
    pub fn append(&mut self, mut other: Reply) {
        if other.parts.is_empty() {
            self.tail.extend_from_slice(&other.tail);
            return;
        }
        self.seal_tail();
        self.parts_bytes += other.parts_bytes;
        self.unencoded_bytes += other.unencoded_bytes;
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

    /// Writes an error. `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.header(b':', number);
    }

    /// Writes a RESP3 boolean, which is the integer 1 or 0 in RESP2.
    pub fn boolean(&mut self, flag: bool) {
        match self.protocol {
            Protocol::Resp2 => self.line(b':', if flag { b"1" } else { b"0" }),
            Protocol::Resp3 => self.line(b'#', if flag { b"t" } else { b"f" }),
        }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            self.bulk(on_one_line(digits).collect::<Vec<_>>())
        } else {
            self.line(b'(', digits)
        }
    }

    /// Writes the integer 1 or 0, in either protocol.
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

    /// Writes a double that is already formatted.
    pub fn decimal(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            self.bulk(text)
        } else {
            self.line(b',', text.as_bytes())
        }
    }

    /// Writes a bulk string that may be huge. One that is in pages is streamed, not copied.
    #[inline]
    pub fn bulk_paged(&mut self, value: PagedBytes<'_>) {
        match value {
            PagedBytes::Flat(bytes) => self.bulk(bytes),
            PagedBytes::Paged(pages) => self.bulk_paged_range(value, 0..pages.len()),
        }
    }

    #[inline]
    pub fn bulk_paged_or_null(&mut self, value: Option<PagedBytes<'_>>) {
        match value {
            Some(value) => self.bulk_paged(value),
            None => self.null(),
        }
    }

    /// Writes a range of `value` as a bulk string.
    pub fn bulk_paged_range(&mut self, value: PagedBytes<'_>, mut range: Range<usize>) {
        let pages = match value {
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

    /// Writes text for people to read, which redis-cli prints as it is.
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
        self.tail.extend_from_slice(self.by_protocol(b"$-1\r\n", b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.tail.extend_from_slice(self.by_protocol(b"*-1\r\n", b"_\r\n"));
    }

    /// Starts an array. The caller then writes its `len` elements.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.length(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.length(self.by_protocol(b'*', b'~'), len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.length(self.by_protocol(b'*', b'%'), self.by_protocol(2 * pairs, pairs));
    }

    /// Starts a push message, such as one of Pub/Sub, which is not the reply to a request.
    pub fn push(&mut self, len: usize) {
        self.length(self.by_protocol(b'*', b'>'), len);
    }

    /// Writes an array that is already encoded as a push message.
    pub fn push_encoded(&mut self, array: &[u8]) {
        self.tail.push(self.by_protocol(b'*', b'>'));
        self.encoded(&array[1..]);
    }

    /// Writes bytes that are already encoded.
    pub fn encoded(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    /// Returns the whole output, with its streams encoded. None of it may have been sent.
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

    /// Writes an array of bulk strings.
    pub fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        for item in items {
            self.bulk(item);
        }
    }

    /// Runs `write`, and keeps its output only if that is small enough to copy quickly. Otherwise
    /// it copies little, takes the output back and fails with its size, so that the caller can
    /// stream it.
    #[inline]
    pub fn attempt<R>(&mut self, write: impl FnOnce(&mut Reply) -> R) -> Result<R, usize> {
        let mark = self.mark();
        // Attempts may nest, and an inner one counts towards the outer one.
        let outer = self.attempted;
        let before = *self.attempted.get_or_insert(0);
        let result = write(self);
        let after = std::mem::replace(&mut self.attempted, outer).unwrap_or(before);
        if after > ATTEMPT_BYTES {
            self.rewind(mark);
            return Err(after - before);
        }
        if outer.is_some() {
            self.attempted = Some(after);
        }
        Ok(result)
    }

    /// Writes a reply of about `bytes` by calling `more` until it returns false. The first piece is
    /// encoded now, and the rest as the client reads.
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

    /// Works like `stream`, but encodes even the first piece only when it is due to be sent, and no
    /// lock is held.
    pub fn stream_later(
        &mut self,
        bytes: usize,
        more: impl FnMut(&mut Reply) -> bool + Send + 'static,
    ) {
        self.seal_tail();
        self.unencoded_bytes += bytes as u128;
        self.parts.push_back(Part::Stream {
            protocol: self.protocol,
            remaining_bytes: bytes,
            more: Box::new(more),
        });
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
            let Some(item) = items.next() else { return false };
            write(reply, item);
            true
        });
    }

    /// Keeps `value` alive until the output so far has been sent.
    pub fn keep_until_sent(&mut self, value: impl Send + 'static) {
        self.seal_tail();
        self.parts.push_back(Part::Kept { _value: Box::new(value) });
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { parts: self.parts.len(), tail: self.tail.len() }
    }

    /// Inserts the header that `write` writes at `mark`, for a length that was not known earlier.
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
                Part::Stream { remaining_bytes, .. } => {
                    self.unencoded_bytes -= remaining_bytes as u128
                }
                Part::Kept { .. } => {}
            }
        }
        self.tail.truncate(mark.tail);
    }

    /// Returns whether so much output has gathered that it should be sent at once.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.tail.len() > FULL_BYTES
    }

    /// Seals the tail if it is full, so that much unsent output is never copied to a larger buffer.
    /// It must be called between replies.
    #[inline]
    pub fn seal_if_full(&mut self) {
        if self.is_full() {
            self.seal_tail();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.tail.is_empty()
    }

    /// Returns whether so little waits to be sent that it is worth encoding more now.
    pub fn has_room(&self) -> bool {
        self.encoded_bytes() < PIECE_BYTES
    }

    /// Returns the bytes that wait to be sent, with an estimate of what streams have yet to encode.
    pub fn unsent_bytes(&self) -> usize {
        let bytes = (self.encoded_bytes() - self.sent) as u128 + self.unencoded_bytes;
        bytes.try_into().unwrap_or(usize::MAX)
    }

    /// Returns whether sending may involve encoding. A stream can outlast its estimate, so
    /// `unencoded_bytes` does not tell.
    #[inline]
    pub fn may_be_streaming(&self) -> bool {
        !self.parts.is_empty()
    }

    /// Returns the estimated bytes that streams have yet to encode, which may wrap around.
    #[inline]
    pub fn unencoded_bytes(&self) -> usize {
        self.unencoded_bytes as usize
    }

    /// Returns a wrapping count of the bytes written, with estimates for streams. The difference of
    /// two readings is a reply's length, as long as nothing was sent between them.
    #[inline]
    pub fn bytes_written(&self) -> u64 {
        ((self.parts_bytes + self.tail.len()) as u64).wrapping_add(self.unencoded_bytes as u64)
    }

    /// Returns the memory that the output takes, without the spare capacity of a buffer that is
    /// borrowed from the thread.
    pub fn memory_bytes(&self) -> usize {
        self.parts_bytes + self.tail.capacity().min(self.own_tail_bytes())
    }

    /// Returns the capacity that the tail could have if it had not borrowed the thread's buffer.
    fn own_tail_bytes(&self) -> usize {
        KEPT_BYTES.max(2 * self.tail.len())
    }

    /// Returns the next bytes to send, which are empty only if there are none.
    pub fn unsent(&mut self) -> &[u8] {
        loop {
            match self.parts.front() {
                Some(Part::Stream { .. }) => self.expand_stream(),
                Some(Part::Bytes(bytes)) if bytes.is_empty() => drop(self.parts.pop_front()),
                Some(Part::Kept { .. }) => drop(self.parts.pop_front()),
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

    /// Encodes the next piece of the stream at the front, and puts it before that stream.
    fn expand_stream(&mut self) {
        let Some(Part::Stream { protocol, remaining_bytes, mut more }) = self.parts.pop_front()
        else {
            return;
        };
        self.unencoded_bytes -= remaining_bytes as u128;
        let mut piece =
            Reply { protocol, tail: Vec::with_capacity(2 * PIECE_BYTES), ..Reply::default() };
        if piece.encode_piece(&mut more) {
            let remaining_bytes = remaining_bytes.saturating_sub(piece.unsent_bytes());
            self.unencoded_bytes += remaining_bytes as u128;
            self.parts.push_front(Part::Stream { protocol, remaining_bytes, more });
        }
        piece.seal_tail();
        self.parts_bytes += piece.parts_bytes;
        self.unencoded_bytes += piece.unencoded_bytes;
        for part in piece.parts.into_iter().rev() {
            self.parts.push_front(part);
        }
    }

    /// Calls `more` until about a piece waits to be sent or its time is up, and returns whether the
    /// stream goes on.
    fn encode_piece(&mut self, more: &mut (impl FnMut(&mut Reply) -> bool + ?Sized)) -> bool {
        let started = Ticks::now();
        while self.has_room() && Ticks::now().nanos_since(started) < PIECE_NANOS {
            if !more(self) {
                return false;
            }
        }
        true
    }

    /// Reserves `bytes` in the tail. A tail that outgrows `KEPT_BYTES` borrows the thread's buffer.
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

    /// Moves the tail to the end of `parts`.
    fn seal_tail(&mut self) {
        self.tail.shrink_to(self.own_tail_bytes());
        self.parts_bytes += self.tail.len();
        self.parts.push_back(Part::Bytes(std::mem::take(&mut self.tail)));
    }

    fn by_protocol<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    fn line(&mut self, marker: u8, text: &[u8]) {
        self.tail.push(marker);
        self.tail.extend(on_one_line(text));
        self.end_line();
    }

    /// Writes a line such as `$5\r\n`. Lengths below 100, by far the commonest, take one write.
    #[inline(always)]
    fn length(&mut self, marker: u8, len: usize) {
        let tens = b'0'.wrapping_add((len / 10) as u8);
        let ones = b'0' + (len % 10) as u8;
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

/// Replaces line breaks with spaces. Otherwise a user's text could pass for a further reply.
fn on_one_line(text: &[u8]) -> impl Iterator<Item = u8> {
    text.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_not_charged_for_the_buffer_that_another_left() {
        let mut first = Reply::default();
        let mut second = Reply::default();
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
        reply.bulk_paged(PagedBytes::Paged(&pages));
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
        reply
            .bulk_paged(PagedBytes::Paged(&PagedBytes::Flat(&vec![0; 9 * PIECE_BYTES]).to_pages()));
        reply.null();
        reply.rewind(mark);
        assert_eq!(reply.unsent_bytes(), 5);
        assert_eq!(drain(&mut reply, 2), b"+OK\r\n");
    }

    #[test]
    fn an_attempt_copies_nothing_huge() {
        let mut reply = Reply::default();
        let huge = vec![0; 2 * ATTEMPT_BYTES];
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
