//! Commands, as the feed spells them: RESP arrays of strings.

use std::borrow::Cow;

use super::args::Args;
use super::buf::RespBuf;
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBytes;

/// Bounds the size of a command that lists what another did.
pub const ELEMENTS_PER_COMMAND: usize = 1024;

/// One word of a command that is recorded.
#[derive(Clone)]
pub enum Arg<'a> {
    Bytes(PagedBytes<'a>),
    Owned(Vec<u8>),
    Number(i128),
    Score(Double),
}

/// An array of [`Arg`]s, from strings, bytes and integers.
macro_rules! cmd {
    ($($word:expr),+ $(,)?) => { [$($crate::resp::Arg::from($word)),+] };
}
pub(crate) use cmd;

impl Arg<'_> {
    /// Roughly.
    pub fn encoded_bytes(&self) -> usize {
        16 + match self {
            Arg::Bytes(text) => text.len(),
            Arg::Owned(bytes) => bytes.len(),
            Arg::Number(_) | Arg::Score(_) => 0,
        }
    }
}

impl RespBuf {
    pub fn push_command(&mut self, words: &[Arg<'_>]) {
        self.header(b'*', words.len());
        for word in words {
            match word {
                Arg::Bytes(text) => self.bulk(*text),
                Arg::Owned(bytes) => self.bulk(PagedBytes::Flat(bytes)),
                Arg::Score(it) => self.bulk(PagedBytes::Flat(it.text().as_bytes())),
                Arg::Number(it) => {
                    self.bulk(PagedBytes::Flat(itoa::Buffer::new().format(*it).as_bytes()))
                }
            }
        }
    }

    #[inline]
    pub fn push_request(&mut self, args: Args<'_>) {
        self.header(b'*', args.len());
        (0..args.len()).for_each(|position| self.bulk(args.text(position)));
    }

    #[inline]
    fn bulk(&mut self, text: PagedBytes<'_>) {
        self.header(b'$', text.len());
        match text {
            PagedBytes::Flat(bytes) => self.write(bytes),
            PagedBytes::Paged(pages) => pages.shared().for_each(|page| self.share(page)),
        }
        self.write(b"\r\n");
    }

    #[inline]
    fn header(&mut self, marker: u8, len: usize) {
        let (tens, ones) = (b'0'.wrapping_add((len / 10) as u8), b'0' + (len % 10) as u8);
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
    fn from(text: PagedBytes<'a>) -> Arg<'a> {
        Arg::Bytes(text)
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
