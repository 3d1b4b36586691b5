//! Commands, as the feed spells them: RESP arrays of strings.

use std::borrow::Cow;

use super::tape::Tape;
use crate::number::Double;
use crate::resp::Args;
use crate::text::Text;

/// Bounds the size of a command that lists what another did.
pub const ELEMENTS_PER_COMMAND: usize = 1024;

/// One word of a command that is recorded.
#[derive(Clone)]
pub enum Word<'a> {
    Text(Text<'a>),
    Owned(Vec<u8>),
    Number(i128),
    Score(Double),
}

/// An array of [`Word`]s, from strings, bytes and integers.
macro_rules! words {
    ($($word:expr),+ $(,)?) => { [$($crate::feed::Word::from($word)),+] };
}
pub(crate) use words;

impl Word<'_> {
    /// Roughly.
    pub fn encoded_bytes(&self) -> usize {
        16 + match self {
            Word::Text(text) => text.len(),
            Word::Owned(bytes) => bytes.len(),
            Word::Number(_) | Word::Score(_) => 0,
        }
    }
}

impl Tape {
    pub fn words(&mut self, words: &[Word<'_>]) {
        self.header(b'*', words.len());
        for word in words {
            match word {
                Word::Text(text) => self.bulk(*text),
                Word::Owned(bytes) => self.bulk(Text::Flat(bytes)),
                Word::Score(it) => self.bulk(Text::Flat(it.text().as_bytes())),
                Word::Number(it) => {
                    self.bulk(Text::Flat(itoa::Buffer::new().format(*it).as_bytes()))
                }
            }
        }
    }

    #[inline]
    pub fn request(&mut self, args: Args<'_>) {
        self.header(b'*', args.len());
        (0..args.len()).for_each(|position| self.bulk(args.text(position)));
    }

    #[inline]
    fn bulk(&mut self, text: Text<'_>) {
        self.header(b'$', text.len());
        match text {
            Text::Flat(bytes) => self.write(bytes),
            Text::Paged(pages) => pages.shared().for_each(|page| self.share(page)),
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

impl<'a> From<Text<'a>> for Word<'a> {
    fn from(text: Text<'a>) -> Word<'a> {
        Word::Text(text)
    }
}

impl<'a> From<&'a [u8]> for Word<'a> {
    fn from(bytes: &'a [u8]) -> Word<'a> {
        Word::Text(Text::Flat(bytes))
    }
}

impl<'a> From<&'a str> for Word<'a> {
    fn from(text: &'a str) -> Word<'a> {
        text.as_bytes().into()
    }
}

impl<'a> From<Cow<'a, [u8]>> for Word<'a> {
    fn from(bytes: Cow<'a, [u8]>) -> Word<'a> {
        match bytes {
            Cow::Borrowed(bytes) => bytes.into(),
            Cow::Owned(bytes) => Word::Owned(bytes),
        }
    }
}

impl From<String> for Word<'_> {
    fn from(text: String) -> Self {
        Word::Owned(text.into_bytes())
    }
}

impl From<Double> for Word<'_> {
    fn from(score: Double) -> Self {
        Word::Score(score)
    }
}

impl From<i64> for Word<'_> {
    fn from(number: i64) -> Self {
        Word::Number(number.into())
    }
}

impl From<usize> for Word<'_> {
    fn from(number: usize) -> Self {
        (number as u64).into()
    }
}

impl From<u64> for Word<'_> {
    fn from(number: u64) -> Self {
        Word::Number(number.into())
    }
}
