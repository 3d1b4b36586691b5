//! A server's replies as a client sees them, and their parser. Only RESP2 is spoken.

use std::io;

use bytes::Bytes;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

/// The first byte of the alert with which a TLS port answers plain text.
const TLS_ALERT: u8 = 21;
/// The deepest nesting of arrays that is read. Dropping a deeper reply might overflow the stack.
const MAX_DEPTH: usize = 128;
/// The most memory that is reserved for a string before its bytes have arrived.
const MAX_RESERVED_BYTES: u64 = 64 * 1024;

/// One reply, or one element of a reply. Reading it as the wrong type gives `None` or an empty value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RespValue {
    /// A status or a bulk string.
    String(Bytes),
    Error(String),
    Integer(i64),
    Array(Vec<RespValue>),
    Nil,
}

/// The first line of a reply. Only a bulk string and an array have more after it.
pub enum ReplyHeader<'a> {
    Status(&'a [u8]),
    Error(String),
    Integer(i64),
    Nil,
    /// A bulk string of this many bytes.
    Bulk(u64),
    /// An array of this many elements.
    Array(usize),
}

/// Why there is no reply. The connection is of no further use after any of these.
#[derive(Debug, thiserror::Error)]
pub enum ReplyError {
    #[error("the connection closed")]
    Closed,
    #[error("it speaks TLS")]
    Tls,
    #[error("it does not speak the Redis protocol")]
    NotResp,
    #[error("it was silent for {seconds} s")]
    TimedOut { seconds: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl RespValue {
    /// Reads one reply of any type, and not a byte more.
    pub async fn read(input: &mut (impl AsyncBufRead + Unpin)) -> Result<RespValue, ReplyError> {
        // The arrays that have begun and not ended, outermost first, each with its length.
        let mut open_arrays: Vec<(Vec<RespValue>, usize)> = Vec::new();
        let mut line = Vec::new();
        loop {
            read_header_line(input, &mut line).await?;
            let mut value = match ReplyHeader::parse_line(&line).ok_or(ReplyError::NotResp)? {
                ReplyHeader::Status(text) => RespValue::String(Bytes::copy_from_slice(text)),
                ReplyHeader::Error(text) => RespValue::Error(text),
                ReplyHeader::Integer(number) => RespValue::Integer(number),
                ReplyHeader::Nil => RespValue::Nil,
                ReplyHeader::Bulk(len) => match read_bulk(input, len).await {
                    Ok(bytes) => RespValue::String(bytes.into()),
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        return Err(ReplyError::Closed);
                    }
                    Err(error) => return Err(error.into()),
                },
                ReplyHeader::Array(0) => RespValue::Array(Vec::new()),
                ReplyHeader::Array(_) if open_arrays.len() == MAX_DEPTH => {
                    return Err(ReplyError::NotResp);
                }
                ReplyHeader::Array(len) => {
                    open_arrays.push((Vec::new(), len));
                    continue;
                }
            };
            // The value may be the last element of several arrays at once.
            loop {
                let Some((items, len)) = open_arrays.last_mut() else { return Ok(value) };
                items.push(value);
                if items.len() < *len {
                    break;
                }
                value = RespValue::Array(std::mem::take(items));
                open_arrays.pop();
            }
        }
    }

    /// Returns the text of an error reply, which starts with its code.
    pub fn error(&self) -> Option<&str> {
        match self {
            RespValue::Error(text) => Some(text),
            _ => None,
        }
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, RespValue::Nil)
    }

    pub fn bytes(&self) -> Bytes {
        match self {
            RespValue::String(bytes) => bytes.clone(),
            _ => Bytes::new(),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }

    /// Returns an integer or a string of digits as a number, unless it is negative.
    pub fn number(&self) -> Option<u64> {
        match self {
            RespValue::Integer(number) => u64::try_from(*number).ok(),
            RespValue::String(digits) => parse_number(digits),
            _ => None,
        }
    }

    /// Returns the elements of an array.
    pub fn items(&self) -> &[RespValue] {
        match self {
            RespValue::Array(items) => items,
            _ => &[],
        }
    }

    /// Looks `key` up in an array of names and values. Returns nil if it is not there.
    pub fn get(&self, key: &str) -> &RespValue {
        let (pairs, _) = self.items().as_chunks();
        match pairs.iter().find(|[name, _]| name.bytes() == key) {
            Some([_, value]) => value,
            None => &RespValue::Nil,
        }
    }
}

impl<'a> ReplyHeader<'a> {
    /// Parses a line that still has its CRLF.
    pub fn parse_line(line: &'a [u8]) -> Option<ReplyHeader<'a>> {
        ReplyHeader::parse(line.strip_suffix(b"\r\n")?)
    }

    /// Parses a line without its CRLF.
    pub fn parse(line: &'a [u8]) -> Option<ReplyHeader<'a>> {
        Some(match line.split_first()? {
            (b'+', text) => ReplyHeader::Status(text),
            (b'-', text) => ReplyHeader::Error(String::from_utf8_lossy(text).into_owned()),
            (b':', digits) => ReplyHeader::Integer(parse_number(digits)?),
            (b'$' | b'*', b"-1") => ReplyHeader::Nil,
            (b'$', digits) => ReplyHeader::Bulk(parse_number(digits)?),
            (b'*', digits) => ReplyHeader::Array(parse_number(digits)?),
            _ => return None,
        })
    }
}

/// Replaces `line` with the next line. It judges the first byte at once, since a server that speaks
/// another protocol may never end the line.
async fn read_header_line(
    input: &mut (impl AsyncBufRead + Unpin),
    line: &mut Vec<u8>,
) -> Result<(), ReplyError> {
    match input.fill_buf().await?.first() {
        Some(b'+' | b'-' | b':' | b'$' | b'*') => {}
        Some(&TLS_ALERT) => return Err(ReplyError::Tls),
        Some(_) => return Err(ReplyError::NotResp),
        None => return Err(ReplyError::Closed),
    }
    line.clear();
    input.read_until(b'\n', line).await?;
    if line.ends_with(b"\n") { Ok(()) } else { Err(ReplyError::Closed) }
}

/// Reads the `len` bytes of a bulk string, and skips the CRLF after them.
pub(super) async fn read_bulk(
    input: &mut (impl AsyncBufRead + Unpin),
    len: u64,
) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(MAX_RESERVED_BYTES) as usize);
    input.take(len).read_to_end(&mut bytes).await?;
    // This also fails if the string was cut short.
    input.read_exact(&mut [0; 2]).await?;
    Ok(bytes)
}

fn parse_number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use tokio::io::BufReader;

    use super::*;

    const NESTED: &[u8] =
        b"*4\r\n$4\r\na\r\nb\r\n*2\r\n:-7\r\n*1\r\n$-1\r\n+OK\r\n*2\r\n*0\r\n-ERR no\r\n";

    async fn read_error(mut input: &[u8]) -> String {
        RespValue::read(&mut input).await.unwrap_err().to_string()
    }

    #[tokio::test]
    async fn a_reply_is_read_however_it_is_cut_and_the_next_one_is_left() {
        use RespValue::{Array, Error, Integer, Nil, String};
        let expected = Array(vec![
            String("a\r\nb".into()),
            Array(vec![Integer(-7), Array(vec![Nil])]),
            String("OK".into()),
            Array(vec![Array(vec![]), Error("ERR no".into())]),
        ]);
        let bytes = [NESTED, b":1\r\n"].concat();
        for buffer_bytes in 1..=bytes.len() {
            let mut input = BufReader::with_capacity(buffer_bytes, &bytes[..]);
            assert_eq!(RespValue::read(&mut input).await.unwrap(), expected);
            assert_eq!(RespValue::read(&mut input).await.unwrap(), Integer(1));
        }
    }

    #[tokio::test]
    async fn a_reply_that_is_cut_short_is_a_closed_connection() {
        for len in 0..NESTED.len() {
            assert_eq!(read_error(&NESTED[..len]).await, "the connection closed");
        }
        for huge in ["*999999999999999\r\n", "$999999999999999\r\n"] {
            assert_eq!(read_error(huge.as_bytes()).await, "the connection closed");
        }
    }

    #[tokio::test]
    async fn other_protocols_are_named() {
        assert_eq!(read_error(&[TLS_ALERT, 3, 3]).await, "it speaks TLS");
        for other in ["HTTP/1.1", "$x\r\n", "+OK\n", &"*1\r\n".repeat(MAX_DEPTH + 1)] {
            assert_eq!(read_error(other.as_bytes()).await, "it does not speak the Redis protocol");
        }
    }
}
