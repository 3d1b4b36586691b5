//! A reply of either protocol version, and the compact form in which tests write it.

use std::fmt::{self, Display};
use std::io::{self, BufRead};
use std::ops::Index;

use redis_protocol::resp3::decode::complete::decode;
use redis_protocol::resp3::types::OwnedFrame;

/// A reply, whose variants each show how they are displayed. `reply[0]` is an item of an array, a
/// set or a push.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// `+OK`
    Simple(String),
    /// `-ERR syntax error`
    Error(String),
    /// `:1`
    Integer(i64),
    /// `"text\r\n\xff"`
    Bulk(Vec<u8>),
    /// `nil`, for each kind of null.
    Nil,
    /// `[a, b]`
    Array(Vec<Reply>),
    /// `{k: v, l: w}`
    Map(Vec<(Reply, Reply)>),
    /// `~[a, b]`
    Set(Vec<Reply>),
    /// `>[a, b]`
    Push(Vec<Reply>),
    /// `,1.5`
    Double(f64),
    /// `true`
    Boolean(bool),
    /// `="text"`
    Verbatim(Vec<u8>),
    /// `(123`
    BigNumber(String),
}

impl Reply {
    /// Reads one reply and appends its bytes to `raw`.
    ///
    /// Aggregates are walked here because `redis-protocol` loses the order of maps and sets, and
    /// refuses the sets of maps that COMMAND sends.
    pub fn read(input: &mut impl BufRead, raw: &mut Vec<u8>) -> io::Result<Reply> {
        let start = raw.len();
        input.read_until(b'\n', raw)?;
        let [kind, line @ .., b'\r', b'\n'] = &raw[start..] else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let kind = *kind;
        let length = lossy(line).parse::<isize>();
        let mut items = |count: isize| -> io::Result<Vec<Reply>> {
            (0..count).map(|_| Reply::read(input, raw)).collect()
        };
        Ok(match (kind, length) {
            (b'$' | b'*', Ok(-1)) => Reply::Nil,
            (b'*', Ok(count)) => Reply::Array(items(count)?),
            (b'~', Ok(count)) => Reply::Set(items(count)?),
            (b'>', Ok(count)) => Reply::Push(items(count)?),
            (b'%', Ok(count)) => {
                let pair = |pair: &[Reply]| (pair[0].clone(), pair[1].clone());
                Reply::Map(items(count * 2)?.chunks(2).map(pair).collect())
            }
            (b'$' | b'=' | b'!', Ok(length)) => {
                let body = raw.len();
                raw.resize(body + length as usize + 2, 0);
                input.read_exact(&mut raw[body..])?;
                Reply::scalar(&raw[start..])
            }
            _ => Reply::scalar(&raw[start..]),
        })
    }

    fn scalar(bytes: &[u8]) -> Reply {
        let frame = if bytes.ends_with(b"\r\n") { decode(bytes).ok().flatten() } else { None };
        match (bytes[0], frame.map(|(frame, _)| frame)) {
            // An error may quote binary arguments, and `redis-protocol` wants UTF-8.
            (b'-', _) => Reply::Error(lossy(&bytes[1..bytes.len() - 2])),
            (_, Some(OwnedFrame::BlobError { data, .. })) => Reply::Error(lossy(&data)),
            (_, Some(OwnedFrame::SimpleString { data, .. })) => Reply::Simple(lossy(&data)),
            (_, Some(OwnedFrame::Number { data, .. })) => Reply::Integer(data),
            (_, Some(OwnedFrame::BlobString { data, .. })) => Reply::Bulk(data),
            (_, Some(OwnedFrame::Null)) => Reply::Nil,
            (_, Some(OwnedFrame::Double { data, .. })) => Reply::Double(data),
            (_, Some(OwnedFrame::Boolean { data, .. })) => Reply::Boolean(data),
            (_, Some(OwnedFrame::VerbatimString { data, .. })) => Reply::Verbatim(data),
            (_, Some(OwnedFrame::BigNumber { data, .. })) => Reply::BigNumber(lossy(&data)),
            _ => panic!("malformed reply: {}", bytes.escape_ascii()),
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) => bytes,
            Reply::Simple(text) => text.as_bytes(),
            other => panic!("expected a string, got {other}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        lossy(self.bytes())
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Reply::Integer(number) => *number,
            other => panic!("expected an integer, got {other}"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => items,
            other => panic!("expected a list, got {other}"),
        }
    }

    /// Returns a value of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn get(&self, key: &str) -> &Reply {
        let is_key = |candidate: &Reply| candidate.bytes() == key.as_bytes();
        let found = match self {
            Reply::Map(pairs) => pairs.iter().find(|pair| is_key(&pair.0)).map(|pair| &pair.1),
            flat => flat.items().chunks(2).find(|pair| is_key(&pair[0])).map(|pair| &pair[1]),
        };
        let Some(value) = found else { panic!("no {key} in {self}") };
        value
    }

    /// Returns the value on a `name:value` line of INFO or CLUSTER INFO.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let text = self.text();
        let found = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let Some(value) = found else { panic!("no {name} in:\n{text}") };
        value.into()
    }
}

impl Index<usize> for Reply {
    type Output = Reply;

    #[track_caller]
    fn index(&self, index: usize) -> &Reply {
        &self.items()[index]
    }
}

impl Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |items: &[Reply]| join(items.iter().map(Reply::to_string));
        let quoted = |bytes: &[u8]| format!("\"{}\"", bytes.escape_ascii()).replace("\\'", "'");
        match self {
            Reply::Simple(text) => write!(out, "+{text}"),
            Reply::Error(text) => write!(out, "-{text}"),
            Reply::Integer(number) => write!(out, ":{number}"),
            Reply::Bulk(bytes) => write!(out, "{}", quoted(bytes)),
            Reply::Nil => write!(out, "nil"),
            Reply::Array(items) => write!(out, "[{}]", list(items)),
            Reply::Map(pairs) => {
                write!(
                    out,
                    "{{{}}}",
                    join(pairs.iter().map(|(key, value)| format!("{key}: {value}")))
                )
            }
            Reply::Set(items) => write!(out, "~[{}]", list(items)),
            Reply::Push(items) => write!(out, ">[{}]", list(items)),
            Reply::Double(number) => write!(out, ",{number}"),
            Reply::Boolean(value) => write!(out, "{value}"),
            Reply::Verbatim(bytes) => write!(out, "={}", quoted(bytes)),
            Reply::BigNumber(digits) => write!(out, "({digits}"),
        }
    }
}

fn join(parts: impl Iterator<Item = String>) -> String {
    parts.collect::<Vec<_>>().join(", ")
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
