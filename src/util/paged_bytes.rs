//! Byte strings of any size. A large one lives in pages, from the socket to the store and back, so
//! that no step copies all of it at once.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::memory::allocator::block_bytes;
use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;

pub const PAGE_BYTES: usize = 32 * 1024;

/// A borrowed byte string, which is either one slice or a sequence of pages.
#[derive(Clone, Copy)]
pub enum PagedBytes<'a> {
    Flat(&'a [u8]),
    Paged(&'a Pages),
}

impl<'a> PagedBytes<'a> {
    pub const EMPTY: PagedBytes<'static> = PagedBytes::Flat(b"");

    pub fn len(self) -> usize {
        match self {
            PagedBytes::Flat(bytes) => bytes.len(),
            PagedBytes::Paged(pages) => pages.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Returns the bytes as one slice, or `None` if they are in pages. A string that is short
    /// enough to be a number never is.
    pub fn flat(self) -> Option<&'a [u8]> {
        match self {
            PagedBytes::Flat(bytes) => Some(bytes),
            PagedBytes::Paged(_) => None,
        }
    }

    /// Returns the contiguous pieces that make up the string.
    pub fn pieces(self) -> impl Iterator<Item = &'a [u8]> {
        self.slice(0..self.len())
    }

    /// Returns the longest start of `range` that is contiguous.
    pub fn piece(self, range: Range<usize>) -> &'a [u8] {
        match self {
            PagedBytes::Paged(pages) if !range.is_empty() => {
                let rest = &pages.0[range.start / PAGE_BYTES][range.start % PAGE_BYTES..];
                &rest[..rest.len().min(range.len())]
            }
            PagedBytes::Paged(_) => &[],
            PagedBytes::Flat(bytes) => &bytes[range],
        }
    }

    /// Returns the contiguous pieces that make up `range`.
    pub fn slice(self, mut range: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let piece = self.piece(range.clone());
            range.start += piece.len();
            (!piece.is_empty()).then_some(piece)
        })
    }

    /// Returns the bytes as one slice, copying them if they are in pages.
    pub fn contiguous(self) -> Cow<'a, [u8]> {
        match self {
            PagedBytes::Flat(bytes) => Cow::Borrowed(bytes),
            PagedBytes::Paged(_) => Cow::Owned(self.pieces().collect::<Vec<_>>().concat()),
        }
    }

    /// Returns the bytes in pages, which are shared if they exist already.
    pub fn to_pages(self) -> Pages {
        match self {
            PagedBytes::Flat(bytes) => {
                let mut pages = Pages::default();
                pages.write(0, bytes);
                pages
            }
            PagedBytes::Paged(pages) => pages.clone(),
        }
    }
}

/// An owned byte string that moves into pages as it grows.
pub enum PagedBuf {
    Flat(Vec<u8>),
    Paged(Pages),
}

impl From<PagedBytes<'_>> for PagedBuf {
    fn from(source: PagedBytes<'_>) -> PagedBuf {
        match source {
            PagedBytes::Flat(bytes) => PagedBuf::Flat(bytes.to_vec()),
            PagedBytes::Paged(pages) => PagedBuf::Paged(pages.clone()),
        }
    }
}

impl PagedBuf {
    /// Borrows the bytes.
    pub fn as_paged(&self) -> PagedBytes<'_> {
        match self {
            PagedBuf::Flat(bytes) => PagedBytes::Flat(bytes),
            PagedBuf::Paged(pages) => PagedBytes::Paged(pages),
        }
    }

    /// Empties the string. A flat one keeps its capacity.
    #[inline]
    pub fn clear(&mut self) {
        match self {
            PagedBuf::Flat(bytes) => bytes.clear(),
            PagedBuf::Paged(_) => *self = PagedBuf::default(),
        }
    }

    pub fn append(&mut self, bytes: &[u8]) {
        match self {
            PagedBuf::Flat(flat) if flat.len() + bytes.len() <= PAGE_BYTES => {
                flat.extend_from_slice(bytes)
            }
            PagedBuf::Flat(flat) => {
                *self = PagedBuf::Paged(PagedBytes::Flat(flat).to_pages());
                self.append(bytes);
            }
            PagedBuf::Paged(pages) => pages.append(bytes),
        }
    }
}

impl Default for PagedBuf {
    fn default() -> PagedBuf {
        PagedBuf::Flat(Vec::new())
    }
}

/// A byte string in pages that are shared and copied on write, so a clone is a frozen view.
/// Every page but the last is full.
#[derive(Clone, Default)]
pub struct Pages(Arc<Vec<Arc<Vec<u8>>>>);

impl Drop for Pages {
    fn drop(&mut self) {
        if self.0.len() > lazyfree::HEAVY_CHUNKS {
            lazyfree::free(std::mem::take(&mut self.0));
        }
    }
}

/// A page as the owner of a [`Bytes`].
struct SharedPage(Arc<Vec<u8>>);

impl AsRef<[u8]> for SharedPage {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Pages {
    /// Returns each page as a [`Bytes`], without copying it.
    pub fn shared(&self) -> impl Iterator<Item = Bytes> {
        self.0.iter().map(|page| Bytes::from_owner(SharedPage(page.clone())))
    }

    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * PAGE_BYTES + last.len())
    }

    /// Returns the memory of the pages and their headers, as if none were shared.
    pub fn heap_bytes(&self) -> usize {
        const HEADER_BYTES: usize = size_of::<(Arc<Vec<u8>>, [usize; 2], Vec<u8>)>();
        let Some(last) = self.0.last() else { return 0 };
        let full_pages = self.0.len() - 1;
        full_pages * PAGE_BYTES + block_bytes(last.len()) + self.0.len() * HEADER_BYTES
    }

    /// Defragments one page, unless a view shares it, and returns whether more pages follow.
    pub fn relocate(&mut self, number: usize, defragger: &mut Defragger) -> bool {
        if number == 0 {
            defragger.visit(&mut self.0);
        }
        let Some(pages) = Arc::get_mut(&mut self.0) else { return false };
        if number == 0 {
            defragger.visit(pages);
        }
        if let Some(page) = pages.get_mut(number) {
            defragger.visit(page);
            if let Some(bytes) = Arc::get_mut(page) {
                defragger.visit(bytes);
            }
        }
        number + 1 < pages.len()
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.write(self.len(), bytes);
    }

    /// Overwrites from `offset` on, first padding with zeros if the string is too short.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        self.pad_to(offset + bytes.len());
        let pages = Arc::make_mut(&mut self.0);
        while !bytes.is_empty() {
            let page = Arc::make_mut(&mut pages[offset / PAGE_BYTES]);
            let target = &mut page[offset % PAGE_BYTES..];
            let (head, rest) = bytes.split_at(target.len().min(bytes.len()));
            target[..head.len()].copy_from_slice(head);
            offset += head.len();
            bytes = rest;
        }
    }

    /// Appends zeros until the string is at least `len` bytes long.
    fn pad_to(&mut self, len: usize) {
        let mut missing = len.saturating_sub(self.len());
        let pages = Arc::make_mut(&mut self.0);
        if missing > 0
            && let Some(last) = pages.last_mut()
            && last.len() < PAGE_BYTES
        {
            let added = missing.min(PAGE_BYTES - last.len());
            let last = Arc::make_mut(last);
            last.reserve_exact(added);
            last.resize(last.len() + added, 0);
            missing -= added;
        }
        if missing >= PAGE_BYTES {
            // The whole pages of a gap share one page of zeros.
            let zeros = Arc::new(vec![0; PAGE_BYTES]);
            pages.extend(std::iter::repeat_n(zeros, missing / PAGE_BYTES));
        }
        if !missing.is_multiple_of(PAGE_BYTES) {
            pages.push(Arc::new(vec![0; missing % PAGE_BYTES]));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_act_as_a_vector_and_their_clones_stay_frozen() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut pages = Pages::default();
            let mut model = Vec::new();
            let mut views = Vec::new();
            for step in 1..30 {
                let offset = random.usize(..model.len() + 3 * PAGE_BYTES);
                let offset = if random.bool() { offset } else { offset / PAGE_BYTES * PAGE_BYTES };
                let bytes = vec![step; random.usize(1..2 * PAGE_BYTES)];
                pages.write(offset, &bytes);
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);
                views.push((pages.clone(), model.clone()));
            }
            for (view, model) in views {
                assert_eq!(view.len(), model.len(), "seed {seed}");
                assert!(PagedBytes::Paged(&view).contiguous() == model, "seed {seed}");
            }
        }
    }
}
