//! The arguments of one request.

use std::ops::Index;
use std::sync::OnceLock;

use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes, Pages};

/// A request's arguments, borrowed from the buffer that they were read into. The command's name is
/// argument 0.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
    pub(super) large: &'a [LargeArg],
}

/// The location of one argument. `start` is an offset in `bytes`, or an index in `large` if the
/// argument is longer than a page.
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

/// An argument that is longer than a page, and so is kept in pages.
pub(super) struct LargeArg {
    pub pages: Pages,
    /// A contiguous copy, made only for a command that needs the argument in one piece.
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
    /// An estimate of the memory that a short argument takes, in the query buffer or in a command.
    pub const BYTES_PER_ARGUMENT: usize = 32;

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// Returns an argument in one piece, which copies a large one the first time.
    #[inline]
    pub fn bytes(self, position: usize) -> &'a [u8] {
        match self.spans[position] {
            span if span.is_large() => self.large[span.start].bytes(),
            span => &self.bytes[span.start..span.start + span.len],
        }
    }

    /// Returns an argument without copying it, for a value that may be huge.
    #[inline]
    pub fn paged(self, position: usize) -> PagedBytes<'a> {
        match self.spans[position] {
            span if span.is_large() => PagedBytes::Paged(&self.large[span.start].pages),
            _ => PagedBytes::Flat(self.bytes(position)),
        }
    }

    /// Returns the total length of the arguments that are longer than a page.
    #[inline]
    pub fn large_bytes(self) -> usize {
        if self.large.is_empty() {
            return 0;
        }
        self.spans.iter().filter(|span| span.is_large()).map(|span| span.len).sum()
    }

    /// Returns the length of the request when it is encoded as a RESP array of bulk strings.
    pub fn wire_bytes(self) -> u64 {
        let header_bytes = |number: usize| u64::from(number.max(1).ilog10()) + 4;
        let strings = self.spans.iter().map(|span| header_bytes(span.len) + span.len as u64 + 2);
        header_bytes(self.len()) + strings.sum::<u64>()
    }

    /// Returns an upper bound on `wire_bytes`, without going through a small request's arguments.
    #[inline]
    pub fn max_wire_bytes(self) -> u64 {
        const MAX_FRAMING_BYTES: usize = 32;
        (self.len() * (PAGE_BYTES + MAX_FRAMING_BYTES) + self.large_bytes()) as u64
    }

    pub fn get(self, position: usize) -> Option<&'a [u8]> {
        (position < self.len()).then(|| self.bytes(position))
    }

    /// Returns whether the argument at `position` exists and is `keyword`, in any letter case.
    #[inline]
    pub fn is(self, position: usize, keyword: &str) -> bool {
        self.spans.get(position).is_some_and(|span| span.len == keyword.len())
            && self.bytes(position).eq_ignore_ascii_case(keyword.as_bytes())
    }

    /// Returns the arguments from `position` on, numbered from 0 again.
    pub fn from(self, position: usize) -> Args<'a> {
        Args { spans: &self.spans[position.min(self.len())..], ..self }
    }

    /// Returns the arguments before `position`.
    pub fn before(self, position: usize) -> Args<'a> {
        Args { spans: &self.spans[..position], ..self }
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        (0..self.len()).map(move |position| self.bytes(position))
    }

    pub fn to_owned(self) -> OwnedArgs {
        let mut owned = OwnedArgs::default();
        for position in 0..self.len() {
            owned.push(self.paged(position));
        }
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

/// A request that owns its arguments, and so can outlive the query buffer.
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

    /// Removes all arguments, and keeps enough capacity for a small request.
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
