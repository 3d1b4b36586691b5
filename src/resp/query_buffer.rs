//! A connection's input, which is parsed into requests in place.
//!
//! Each byte is examined at most twice, however the input is split across reads. Memory grows only
//! with bytes that have arrived, never with a length that was announced.

use std::collections::VecDeque;
use std::ops::Range;

use super::args::{Args, LargeArg, Span};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes, Pages};
use crate::util::quoting;
use crate::util::worker::block_in_place_if;

/// The longest inline request, and the longest line that announces a length.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// The limits on a request from a client that has not authenticated.
const MAX_UNAUTHENTICATED_ARGS: usize = 10;
const MAX_UNAUTHENTICATED_ARG_BYTES: usize = 16 * 1024;
const MIN_READ_BYTES: usize = 4 * 1024;
/// The largest read, which bounds how long one connection can keep a worker from its others.
const MAX_READ_BYTES: usize = 64 * 1024;
/// The most input that is moved to a larger buffer on the worker itself.
const QUICK_TO_MOVE_BYTES: usize = 1 << 20;

/// The bytes that a connection has received, and the requests that were parsed from them.
///
/// The caller appends input, parses it, runs the waiting requests, and then calls `consume`.
#[derive(Default)]
pub struct QueryBuffer {
    bytes: Vec<u8>,
    /// The offset in `bytes` up to which the input is parsed.
    parsed: usize,
    /// The arguments of all parsed requests, in order.
    spans: Vec<Span>,
    /// The arguments that are longer than a page. They are moved out of `bytes` as they arrive.
    large: Vec<LargeArg>,
    large_bytes: usize,
    /// The range of `spans` of each complete request that has not run yet.
    complete: VecDeque<Range<usize>>,
    /// The request that is still arriving.
    partial: Option<PartialRequest>,
    /// The size of the next read, which grows for a client that sends much.
    read_size: usize,
    /// Whether `parse_unauthenticated` stopped after a request with more input left.
    is_held_back: bool,
}

/// The parser's state inside a request.
struct PartialRequest {
    first_span: usize,
    missing_args: usize,
    /// The length of the arguments that have arrived whole.
    arrived_bytes: usize,
    /// The length of the next argument, once its `$` line has been parsed.
    announced_len: Option<usize>,
}

/// The limits on a client's input.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The setting `proto-max-bulk-len`.
    pub argument_bytes: usize,
    /// The setting `client-query-buffer-limit`.
    pub buffered_bytes: usize,
}

/// An error in the framing, after which the start of the next request cannot be known.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid bulk length")]
    BadLength,
    #[error("invalid bulk length: it exceeds proto-max-bulk-len")]
    ArgumentTooLong,
    #[error("expected '$', got '{0}'")]
    NotBulk(char),
    #[error("request exceeds client-query-buffer-limit")]
    TooMuchInput,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

impl QueryBuffer {
    /// Returns the buffer to append input to, and the most bytes to append.
    pub fn room(&mut self) -> (&mut Vec<u8>, usize) {
        self.drop_finished_requests();
        let wanted = self.read_size.max(MIN_READ_BYTES);
        if self.bytes.len() > QUICK_TO_MOVE_BYTES {
            self.reserve_beside_worker(wanted);
        }
        self.bytes.reserve(wanted);
        (&mut self.bytes, wanted)
    }

    /// Makes room in a large buffer for `bytes` more input and its arguments. Growing moves all that
    /// it holds, which must not hold up the worker's other connections.
    #[cold]
    fn reserve_beside_worker(&mut self, bytes: usize) {
        let spans = bytes / b"$0\r\n\r\n".len();
        let must_grow = self.bytes.spare_capacity_mut().len() < bytes
            || self.spans.spare_capacity_mut().len() < spans;
        block_in_place_if(must_grow, || {
            self.bytes.reserve(bytes);
            self.spans.reserve(spans);
        });
    }

    /// Doubles the size of the next read. It is called after a read that was full.
    pub fn grow_reads(&mut self) {
        self.read_size = (2 * self.read_size).clamp(2 * MIN_READ_BYTES, MAX_READ_BYTES);
    }

    /// Parses what was appended. The requests before an error stay available.
    pub fn parse(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        self.is_held_back = false;
        loop {
            if self.partial.is_none() {
                self.parse_fast_path(limits);
            }
            if !self.parse_request(limits)? {
                break;
            }
        }
        if self.buffered_bytes() > limits.buffered_bytes {
            return Err(ProtocolError::TooMuchInput);
        }
        Ok(())
    }

    /// Parses at most one request, under the tight limits for a client that has not authenticated.
    /// It stops there because that request may be the AUTH that lifts the limits for the next.
    ///
    /// No request may be waiting.
    #[cold]
    pub fn parse_unauthenticated(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        let first_span = self.partial.as_ref().map_or(self.spans.len(), |it| it.first_span);
        while self.complete.is_empty() && self.parse_request(limits)? {}
        self.is_held_back = !self.complete.is_empty() && self.parsed < self.bytes.len();

        let arrived = &self.spans[first_span..];
        let mut count = arrived.len();
        let mut longest = arrived.iter().map(|span| span.len).max().unwrap_or(0);
        if let Some(partial) = &self.partial {
            count += partial.missing_args;
            longest = longest.max(partial.announced_len.unwrap_or(0));
        }
        let error = if count > MAX_UNAUTHENTICATED_ARGS {
            ProtocolError::UnauthenticatedCount
        } else if longest > MAX_UNAUTHENTICATED_ARG_BYTES {
            ProtocolError::UnauthenticatedLength
        } else {
            return Ok(());
        };
        self.complete.clear();
        Err(error)
    }

    /// Returns whether input is left over that must be parsed before more is read.
    #[inline]
    pub fn is_held_back(&self) -> bool {
        self.is_held_back
    }

    /// Returns the number of complete requests that wait to run.
    pub fn request_count(&self) -> usize {
        self.complete.len()
    }

    /// Returns a waiting request. The oldest is number 0.
    #[inline]
    pub fn request(&self, number: usize) -> Args<'_> {
        let spans = &self.spans[self.complete[number].clone()];
        Args { bytes: &self.bytes, spans, large: &self.large }
    }

    /// Forgets the oldest `count` requests.
    pub fn consume(&mut self, count: usize) {
        self.complete.drain(..count);
    }

    /// Returns the size that counts against `client-query-buffer-limit`.
    pub fn buffered_bytes(&self) -> usize {
        let requests = self.complete.len() * size_of::<Range<usize>>();
        self.bytes.len() + self.large_bytes + size_of_val(self.spans.as_slice()) + requests
    }

    /// Estimates the memory of the request that is arriving, from the mean length of its arguments
    /// so far. It is 0 if none is arriving.
    #[inline]
    pub fn announced_bytes(&self) -> usize {
        let Some(partial) = &self.partial else { return 0 };
        let arrived_args = self.spans.len() - partial.first_span;
        let known_args = arrived_args + usize::from(partial.announced_len.is_some());
        let known_bytes = partial.arrived_bytes + partial.announced_len.unwrap_or(0);
        let mean_bytes = known_bytes / known_args.max(1) + Args::BYTES_PER_ARGUMENT;
        mean_bytes.saturating_mul(arrived_args + partial.missing_args)
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.capacity() + self.large_bytes + self.spans.capacity() * size_of::<Span>()
    }

    /// Parses the requests that are complete, well formed and short, as nearly all are. It keeps no
    /// state inside a request, and leaves any other request to `parse_request`.
    fn parse_fast_path(&mut self, limits: Limits) {
        let bytes = &self.bytes[..];
        let longest = limits.argument_bytes.min(PAGE_BYTES);
        while let Some((count, mut at)) = short_length(bytes, self.parsed, b'*') {
            let first_span = self.spans.len();
            for _ in 0..count {
                match short_length(bytes, at, b'$') {
                    Some((len, start)) if len <= longest && start + len + 2 <= bytes.len() => {
                        self.spans.push(Span { start, len });
                        at = start + len + 2;
                    }
                    _ => {
                        self.spans.truncate(first_span);
                        return;
                    }
                }
            }
            self.complete.push_back(first_span..self.spans.len());
            self.parsed = at;
        }
    }

    /// Parses as much of one request as has arrived, and returns whether it reached the end.
    #[inline]
    fn parse_request(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        let mut request = match (self.partial.take(), self.bytes.get(self.parsed)) {
            (Some(partial), _) => partial,
            (None, None) => return Ok(false),
            (None, Some(b'*')) => {
                let Some(count) = self.parse_length_line(ProtocolError::CountTooLong)? else {
                    return Ok(false);
                };
                let count = count.filter(|&count| count <= i64::from(i32::MAX));
                let missing_args = count.ok_or(ProtocolError::BadCount)?.max(0) as usize;
                PartialRequest {
                    first_span: self.spans.len(),
                    missing_args,
                    arrived_bytes: 0,
                    announced_len: None,
                }
            }
            (None, Some(_)) => return self.parse_inline(),
        };
        while request.missing_args > 0 {
            if !self.parse_argument(&mut request.announced_len, limits)? {
                self.partial = Some(request);
                return Ok(false);
            }
            request.missing_args -= 1;
            request.arrived_bytes += self.spans.last().map_or(0, |span| span.len);
        }
        self.complete_request(request.first_span);
        Ok(true)
    }

    /// Parses as much of one argument as has arrived, and returns whether it reached the end.
    #[inline]
    fn parse_argument(
        &mut self,
        announced_len: &mut Option<usize>,
        limits: Limits,
    ) -> Result<bool, ProtocolError> {
        let len = match *announced_len {
            Some(len) => len,
            None => {
                let marker = self.bytes.get(self.parsed).copied().unwrap_or_default();
                let Some(len) = self.parse_length_line(ProtocolError::LengthTooLong)? else {
                    return Ok(false);
                };
                if marker != b'$' {
                    return Err(ProtocolError::NotBulk(char::from(marker)));
                }
                let len = len.and_then(|len| usize::try_from(len).ok());
                let len = len.ok_or(ProtocolError::BadLength)?;
                if len > limits.argument_bytes {
                    return Err(ProtocolError::ArgumentTooLong);
                }
                if len > PAGE_BYTES {
                    self.large.push(LargeArg::new(Pages::default()));
                }
                len
            }
        };
        let (span, in_buffer) = if len > PAGE_BYTES {
            (Span { start: self.large.len() - 1, len }, self.fill_pages(len))
        } else {
            (Span { start: self.parsed, len }, len)
        };
        // Like Redis, skip the two bytes after an argument without looking at them.
        if self.bytes.len() - self.parsed < in_buffer + 2 {
            *announced_len = Some(len);
            return Ok(false);
        }
        self.parsed += in_buffer + 2;
        self.spans.push(span);
        *announced_len = None;
        Ok(true)
    }

    /// Moves input into the last large argument, and returns how many bytes it still lacks.
    #[cold]
    fn fill_pages(&mut self, len: usize) -> usize {
        let pages = &mut self.large.last_mut().expect("pushed with its length").pages;
        let moved = (len - pages.len()).min(self.bytes.len() - self.parsed);
        pages.append(&self.bytes[self.parsed..][..moved]);
        self.bytes.drain(self.parsed..self.parsed + moved);
        self.large_bytes += moved;
        len - pages.len()
    }

    /// Consumes a line such as `$5\r\n`. Returns `None` if the line is incomplete, and `Some(None)`
    /// if it holds no number.
    #[inline]
    fn parse_length_line(
        &mut self,
        too_long: ProtocolError,
    ) -> Result<Option<Option<i64>>, ProtocolError> {
        let rest = &self.bytes[self.parsed..];
        let (number, digits) = match memchr::memchr(b'\r', rest) {
            Some(0) if rest.len() > 1 => (None, 0),
            Some(end) if end + 1 < rest.len() => (parse_integer(&rest[1..end]), end - 1),
            None if rest.len() > MAX_LINE_BYTES => return Err(too_long),
            _ => return Ok(None),
        };
        self.parsed = self.bytes.len().min(self.parsed + digits + 3);
        Ok(Some(number))
    }

    /// Parses an inline request, such as `GET key\r\n`, and returns whether its line was complete.
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let rest = &self.bytes[self.parsed..];
        let Some(end) = memchr::memchr(b'\n', rest) else {
            let too_long = rest.len() > MAX_LINE_BYTES;
            return if too_long { Err(ProtocolError::InlineTooLong) } else { Ok(false) };
        };
        let args = quoting::split(&rest[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        let first_span = self.spans.len();
        let mut start = self.parsed;
        for arg in args {
            let len = arg.len();
            if len > PAGE_BYTES {
                self.spans.push(Span { start: self.large.len(), len });
                self.large.push(LargeArg::new(PagedBytes::Flat(&arg).to_pages()));
                self.large_bytes += len;
            } else {
                // Unquoting only shortens, so the arguments fit where the line was.
                self.bytes[start..start + len].copy_from_slice(&arg);
                self.spans.push(Span { start, len });
                start += len;
            }
        }
        self.parsed += end + 1;
        self.complete_request(first_span);
        Ok(true)
    }

    /// Queues the request whose arguments start at `first_span`. An empty request is skipped, and
    /// gets no reply.
    fn complete_request(&mut self, first_span: usize) {
        if first_span < self.spans.len() {
            self.complete.push_back(first_span..self.spans.len());
        }
    }

    /// Drops the requests that have run, and moves what has arrived of the next one to the front. It
    /// does nothing while any request waits to run.
    pub fn drop_finished_requests(&mut self) {
        if !self.complete.is_empty() {
            return;
        }
        let first_span = match &mut self.partial {
            Some(PartialRequest { first_span: 0, .. }) => return,
            Some(partial) => std::mem::take(&mut partial.first_span),
            None => self.spans.len(),
        };
        let dropped_large = if self.large.is_empty() {
            0
        } else {
            self.spans[..first_span].iter().filter(|span| span.is_large()).count()
        };
        self.large_bytes -=
            self.large.drain(..dropped_large).map(|arg| arg.pages.len()).sum::<usize>();
        self.spans.drain(..first_span);
        let kept = self.spans.iter().find(|span| !span.is_large());
        let dropped_bytes = kept.map_or(self.parsed, |span| span.start);
        self.bytes.drain(..dropped_bytes);
        self.parsed -= dropped_bytes;
        for span in &mut self.spans {
            span.start -= if span.is_large() { dropped_large } else { dropped_bytes };
        }
        if self.memory_bytes() - self.large_bytes > 8 * MAX_READ_BYTES {
            self.bytes.shrink_to_fit();
            self.spans.shrink_to_fit();
            self.complete.shrink_to_fit();
        }
    }
}

/// Parses a line such as `$5\r\n` at `at`, and returns its number and the offset after the line. It
/// accepts only the numbers 1 to 9999.
#[inline(always)]
fn short_length(bytes: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let line: &[u8; 7] = bytes.get(at..)?.first_chunk()?;
    let [first, digit @ b'1'..=b'9', ..] = *line else { return None };
    let mut number = usize::from(digit - b'0');
    for (index, &byte) in line.iter().enumerate().take(6).skip(2) {
        match byte {
            b'\r' if first == marker => return Some((number, at + index + 2)),
            b'0'..=b'9' => number = 10 * number + usize::from(byte - b'0'),
            _ => break,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

    use super::*;

    const LIMITS: Limits = Limits { argument_bytes: 1 << 20, buffered_bytes: 4 << 20 };
    type Request = Vec<Vec<u8>>;

    /// Feeds `input` in pieces of the sizes that `cut` gives.
    fn parse(
        mut input: &[u8],
        mut cut: impl FnMut() -> usize,
    ) -> (Vec<Request>, Option<ProtocolError>) {
        let mut query_buffer = QueryBuffer::default();
        let mut requests = Vec::new();
        while !input.is_empty() {
            let (piece, rest) = input.split_at(cut().min(input.len()));
            input = rest;
            query_buffer.room().0.extend_from_slice(piece);
            let error = query_buffer.parse(LIMITS).err();
            while query_buffer.request_count() > 0 {
                requests.push(query_buffer.request(0).iter().map(<[u8]>::to_vec).collect());
                query_buffer.consume(1);
            }
            if error.is_some() {
                return (requests, error);
            }
        }
        (requests, None)
    }

    /// Parses `input` with the `redis-protocol` crate, for comparison.
    fn oracle(mut input: &[u8]) -> Vec<Request> {
        let mut requests = Vec::new();
        while let Some((OwnedFrame::Array(frames), used)) = decode(input).unwrap() {
            let bytes = |frame| match frame {
                OwnedFrame::BulkString(bytes) => bytes,
                other => panic!("{other:?}"),
            };
            requests.push(frames.into_iter().map(bytes).collect());
            input = &input[used..];
        }
        requests
    }

    fn random_requests(random: &mut fastrand::Rng, longest: usize) -> Vec<u8> {
        let mut input = Vec::new();
        for _ in 0..random.usize(1..12) {
            let count = random.usize(1..14);
            input.extend(format!("*{count}\r\n").bytes());
            for _ in 0..count {
                let len = random
                    .choice([0, 1, 9, 10, 100, longest / 2, longest / 2 + 1, longest])
                    .unwrap();
                input.extend(format!("${len}\r\n").bytes());
                input.extend((0..len).map(|_| random.choice(*b"a1$*\r\n\0").unwrap()));
                input.extend(b"\r\n");
            }
        }
        input
    }

    #[test]
    fn requests_read_as_in_redis_protocol_however_they_are_cut() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let small = random_requests(&mut random, 40);
            assert_eq!(parse(&small, || 1), (oracle(&small), None), "seed {seed}");
            let large = random_requests(&mut random, 2 * PAGE_BYTES);
            let cut = || 1 << random.usize(..19);
            assert!(parse(&large, cut) == (oracle(&large), None), "seed {seed}");
        }
    }

    #[test]
    fn damaged_input_reads_the_same_however_it_is_cut() {
        for seed in 0..3000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = random_requests(&mut random, 12);
            for _ in 0..random.usize(1..6) {
                let at = random.usize(..input.len());
                input[at] = random.choice(*b"09-$*\r\n\"\\ x").unwrap();
            }
            assert_eq!(parse(&input, || 1), parse(&input, || usize::MAX), "seed {seed}");
        }
    }

    #[test]
    fn inline_and_empty_requests_mix_with_the_others() {
        let (requests, error) =
            parse(b"SET k \"a b\"\r\n\r\n*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\nGET k\n", || 5);
        let args =
            |line: &[&str]| line.iter().map(|arg| arg.as_bytes().to_vec()).collect::<Vec<_>>();
        assert_eq!(requests, [args(&["SET", "k", "a b"]), args(&["PING"]), args(&["GET", "k"])]);
        assert_eq!(error, None);
    }

    #[test]
    fn each_fault_has_its_error() {
        let endless = "1".repeat(MAX_LINE_BYTES + 1);
        for (input, error) in [
            ("*x\r\n".to_string(), ProtocolError::BadCount),
            ("*2147483648\r\n".to_string(), ProtocolError::BadCount),
            ("*1\r\n$-1\r\n".to_string(), ProtocolError::BadLength),
            ("*1\r\n$1048577\r\n".to_string(), ProtocolError::ArgumentTooLong),
            ("*1\r\n+a\r\n".to_string(), ProtocolError::NotBulk('+')),
            ("get \"a\r\n".to_string(), ProtocolError::UnbalancedQuotes),
            (endless.clone(), ProtocolError::InlineTooLong),
            (format!("*{endless}"), ProtocolError::CountTooLong),
            (format!("*1\r\n${endless}"), ProtocolError::LengthTooLong),
            (format!("*9999999\r\n{}", "$0\r\n\r\n".repeat(1 << 20)), ProtocolError::TooMuchInput),
        ] {
            assert_eq!(parse(input.as_bytes(), || 4096).1, Some(error));
        }
    }

    #[test]
    fn an_announced_length_reserves_nothing() {
        let mut query_buffer = QueryBuffer::default();
        query_buffer.room().0.extend_from_slice(b"*2000000000\r\n$1000000\r\nabc");
        assert_eq!(query_buffer.parse(LIMITS), Ok(()));
        assert!(query_buffer.memory_bytes() < 2 * MIN_READ_BYTES);
    }
}
