//! Encodes commands as RESP arrays of bulk strings, for replicas, the append-only file and other
//! nodes.

use std::borrow::Cow;

use super::args::Args;
use super::buf::RespBuf;
use crate::slot::Database;
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;

/// The most elements in one generated command, such as the SREM that propagates an SPOP.
pub const ELEMENTS_PER_COMMAND: usize = 1024;

/// One argument of a command that is to be encoded.
#[derive(Clone)]
pub enum Arg<'a> {
    Bytes(PagedBytes<'a>),
    Owned(Vec<u8>),
    Number(i128),
    Score(Double),
}

/// Builds an array of [`Arg`]s from strings, bytes and numbers.
macro_rules! cmd {
    ($($arg:expr),+ $(,)?) => { [$($crate::resp::Arg::from($arg)),+] };
}
pub(crate) use cmd;

impl Arg<'_> {
    /// Returns an estimate of the argument's encoded length.
    pub fn encoded_bytes(&self) -> usize {
        16 + match self {
            Arg::Bytes(bytes) => bytes.len(),
            Arg::Owned(bytes) => bytes.len(),
            Arg::Number(_) | Arg::Score(_) => 0,
        }
    }
}

impl RespBuf {
    /// Appends a SELECT.
    #[cold]
    pub fn push_select(&mut self, database: Database) {
        self.push_command(&["SELECT".into(), database.into()]);
    }

    pub fn push_command(&mut self, args: &[Arg<'_>]) {
        self.header(b'*', args.len());
        for arg in args {
            match arg {
                Arg::Bytes(bytes) => self.bulk(*bytes),
                Arg::Owned(bytes) => self.bulk(PagedBytes::Flat(bytes)),
                Arg::Score(score) => self.bulk(PagedBytes::Flat(score.text().as_bytes())),
                Arg::Number(number) => {
                    self.bulk(PagedBytes::Flat(itoa::Buffer::new().format(*number).as_bytes()))
                }
            }
        }
    }

    /// Appends a request as the client sent it.
    #[inline]
    pub fn push_request(&mut self, args: Args<'_>) {
        self.header(b'*', args.len());
        for position in 0..args.len() {
            self.bulk(args.paged(position));
        }
    }

    #[inline]
    fn bulk(&mut self, value: PagedBytes<'_>) {
        self.header(b'$', value.len());
        match value {
            PagedBytes::Flat(bytes) => self.write(bytes),
            PagedBytes::Paged(pages) => {
                for page in pages.shared() {
                    self.share(page);
                }
            }
        }
        self.write(b"\r\n");
    }

    /// Writes a line such as `$5\r\n`. Lengths below 100, by far the commonest, take one write.
    #[inline]
    fn header(&mut self, marker: u8, len: usize) {
        let tens = b'0'.wrapping_add((len / 10) as u8);
        let ones = b'0' + (len % 10) as u8;
        match len {
            0..10 => self.write(&[marker, ones, b'\r', b'\n']),
            10..100 => self.write(&[marker, tens, ones, b'\r', b'\n']),
            _ => {
                self.write(&[marker]);
                self.write(itoa::Buffer::new().format(len).as_bytes());
                self.write(b"\r\n");
            }
        }
    }
}

impl<'a> From<PagedBytes<'a>> for Arg<'a> {
    fn from(bytes: PagedBytes<'a>) -> Arg<'a> {
        Arg::Bytes(bytes)
    }
}

impl<'a> From<&'a [u8]> for Arg<'a> {
    fn from(bytes: &'a [u8]) -> Arg<'a> {
        Arg::Bytes(PagedBytes::Flat(bytes))
    }
}

impl<'a> From<&'a str> for Arg<'a> {
    fn from(text: &'a str) -> Arg<'a> {
        text.as_bytes().into()
    }
}

impl<'a> From<Cow<'a, [u8]>> for Arg<'a> {
    fn from(bytes: Cow<'a, [u8]>) -> Arg<'a> {
        match bytes {
            Cow::Borrowed(bytes) => bytes.into(),
            Cow::Owned(bytes) => Arg::Owned(bytes),
        }
    }
}

impl From<String> for Arg<'_> {
    fn from(text: String) -> Self {
        Arg::Owned(text.into_bytes())
    }
}

impl From<Double> for Arg<'_> {
    fn from(score: Double) -> Self {
        Arg::Score(score)
    }
}

impl From<i64> for Arg<'_> {
    fn from(number: i64) -> Self {
        Arg::Number(number.into())
    }
}

impl From<Database> for Arg<'_> {
    fn from(database: Database) -> Self {
        database.index().into()
    }
}

impl From<usize> for Arg<'_> {
    fn from(number: usize) -> Self {
        (number as u64).into()
    }
}

impl From<u64> for Arg<'_> {
    fn from(number: u64) -> Self {
        Arg::Number(number.into())
    }
}
