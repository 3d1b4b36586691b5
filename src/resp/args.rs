//! The words of one request.

use std::ops::Index;
use std::sync::OnceLock;

use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes, Pages};

/// A request's arguments, borrowed from where they were read. The command's name is number 0.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
    pub(super) large: &'a [LargeArg],
}

/// Where an argument lies: at `start` in the bytes or, if longer than a page, in the large ones.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub start: usize,
    pub len: usize,
}

impl Span {
    pub fn is_large(self) -> bool {
        self.len > PAGE_BYTES
    }
}

pub(super) struct LargeArg {
    pub pages: Pages,
    /// Made only for a command that needs the argument in one piece.
    flattened: OnceLock<Vec<u8>>,
}

impl LargeArg {
    pub fn new(pages: Pages) -> LargeArg {
        LargeArg { pages, flattened: OnceLock::new() }
    }

    #[cold]
    fn bytes(&self) -> &[u8] {
        self.flattened.get_or_init(|| PagedBytes::Paged(&self.pages).contiguous().into_owned())
    }
}

impl<'a> Args<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn bytes(self, position: usize) -> &'a [u8] {
        match self.spans[position] {
            span if span.is_large() => self.large[span.start].bytes(),
            span => &self.bytes[span.start..span.start + span.len],
        }
    }

    /// The argument as it arrived, for a value that may be huge.
    #[inline]
    pub fn text(self, position: usize) -> PagedBytes<'a> {
        match self.spans[position] {
            span if span.is_large() => PagedBytes::Paged(&self.large[span.start].pages),
            _ => PagedBytes::Flat(self.bytes(position)),
        }
    }

    /// The bytes of the arguments that are longer than a page.
    #[inline]
    pub fn large_bytes(self) -> usize {
        if self.large.is_empty() {
            return 0;
        }
        self.spans.iter().filter(|span| span.is_large()).map(|span| span.len).sum()
    }

    /// The length of the request as an array of strings.
    pub fn wire_bytes(self) -> u64 {
        let header = |number: usize| u64::from(number.max(1).ilog10()) + 4;
        let strings = self.spans.iter().map(|span| header(span.len) + span.len as u64 + 2);
        header(self.len()) + strings.sum::<u64>()
    }

    pub fn get(self, position: usize) -> Option<&'a [u8]> {
        (position < self.len()).then(|| self.bytes(position))
    }

    /// Whether the argument at `position` exists and is `word`, in any letter case.
    #[inline]
    pub fn is(self, position: usize, word: &str) -> bool {
        self.spans.get(position).is_some_and(|span| span.len == word.len())
            && self.bytes(position).eq_ignore_ascii_case(word.as_bytes())
    }

    /// The arguments from `position` on, numbered from 0 again.
    pub fn from(self, position: usize) -> Args<'a> {
        Args { spans: &self.spans[position.min(self.len())..], ..self }
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        (0..self.len()).map(move |position| self.bytes(position))
    }

    pub fn to_owned(self) -> OwnedArgs {
        let mut owned = OwnedArgs::default();
        (0..self.len()).for_each(|position| owned.push(self.text(position)));
        owned
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, position: usize) -> &[u8] {
        self.bytes(position)
    }
}

/// A request that outlives the connection's input buffer.
#[derive(Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    large: Vec<LargeArg>,
}

impl OwnedArgs {
    pub fn push(&mut self, argument: PagedBytes<'_>) {
        let len = argument.len();
        if len > PAGE_BYTES {
            self.spans.push(Span { start: self.large.len(), len });
            self.large.push(LargeArg::new(argument.to_pages()));
        } else {
            self.spans.push(Span { start: self.bytes.len(), len });
            self.bytes.extend_from_slice(&argument.contiguous());
        }
    }

    /// Keeps room for a small request.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(PAGE_BYTES);
        self.spans.clear();
        self.large.clear();
    }

    pub fn args(&self) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans, large: &self.large }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<OwnedArgs>()
            + self.spans.iter().map(|span| size_of::<Span>() + span.len).sum::<usize>()
    }
}
