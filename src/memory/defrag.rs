//! Active defragmentation's choice of which blocks to move, so that the allocator's sparse pages
//! empty and can be returned to the system.
//!
//! The allocator reports a page's use only to the thread that owns it. So the blocks are visited in
//! two passes: the first adds up each page by their addresses, and the second copies the blocks of
//! the sparsest pages.
//!
//! The addresses are only a hint, and a wrong one costs a needless copy.

use ahash::{AHashMap, AHashSet};

use super::allocator::{block_bytes, page_bytes};

/// The state of one round of defragmentation, over both of its passes.
#[derive(Default)]
pub struct Defragger {
    /// The pages that the first pass has seen, by address.
    pages: AHashMap<usize, Page>,
    /// The addresses of the pages to empty. It is `None` during the first pass.
    sparse: Option<AHashSet<usize>>,
    /// The number of blocks that the second pass has moved.
    pub moved: u64,
    /// The number of blocks that the second pass has left where they were.
    pub skipped: u64,
}

struct Page {
    live_bytes: usize,
    /// The size of the page's blocks when all are in use.
    bytes: usize,
}

/// One allocation, given by its size and any address inside it.
#[derive(Clone, Copy)]
pub struct Block {
    address: usize,
    bytes: usize,
}

impl Block {
    pub fn new(address: usize, bytes: usize) -> Block {
        Block { address, bytes: block_bytes(bytes) }
    }

    pub fn of<T>(items: &[T]) -> Block {
        Block::new(items.as_ptr().addr(), size_of_val(items))
    }

    /// Returns the address and size of the block's page, unless the block is empty or large.
    fn page(self) -> Option<(usize, usize)> {
        if self.bytes == 0 {
            return None;
        }
        let bytes = page_bytes(self.bytes)?;
        Some((self.address & !(bytes - 1), bytes))
    }
}

impl Defragger {
    /// Replaces `value` with a copy if its block should move.
    pub fn visit<T>(&mut self, value: &mut T, block: fn(&T) -> Block, copy: fn(&mut T) -> T) {
        if self.should_move(block(value)) {
            *value = copy(value);
            self.keep_page_of(block(value));
        }
    }

    /// Returns whether a block should move. In the first pass it only counts the block, and returns
    /// false.
    pub fn should_move(&mut self, block: Block) -> bool {
        let Some((address, bytes)) = block.page() else { return false };
        let Some(sparse) = &self.sparse else {
            // The page's header takes the place of a block, unless it fits into what is left over.
            let empty = Page { live_bytes: 0, bytes: (bytes - 1) / block.bytes * block.bytes };
            self.pages.entry(address).or_insert(empty).live_bytes += block.bytes;
            return false;
        };
        let is_in_sparse_page = sparse.contains(&address);
        if is_in_sparse_page {
            self.moved += 1;
        } else {
            self.skipped += 1;
        }
        is_in_sparse_page
    }

    /// Keeps the page that a copy went to from being emptied, since the allocator is filling it.
    pub fn keep_page_of(&mut self, block: Block) {
        if let Some(sparse) = &mut self.sparse
            && let Some((address, _)) = block.page()
        {
            sparse.remove(&address);
        }
    }

    /// Ends the first pass by choosing the pages to empty, and returns about how many bytes that
    /// will free.
    ///
    /// A page empties only near the end of the second pass, so memory grows first. To bound that, a
    /// round moves about a tenth of the data, or 4 MB if that is more.
    pub fn choose_pages(&mut self) -> usize {
        let mut pages: Vec<_> = std::mem::take(&mut self.pages).into_iter().collect();
        let live_bytes: usize = pages.iter().map(|(_, page)| page.live_bytes).sum();
        let budget = (live_bytes / 10).max(4 << 20);
        pages.retain(|(_, page)| page.live_bytes <= page.bytes / 16 * 15);
        pages.sort_by_key(|(_, page)| page.live_bytes * 1024 / page.bytes);
        let mut chosen = AHashSet::new();
        let mut moving = 0;
        let mut freed = 0;
        for (address, page) in pages {
            if moving >= budget {
                break;
            }
            moving += page.live_bytes;
            freed += page.bytes - page.live_bytes;
            chosen.insert(address);
        }
        self.sparse = Some(chosen);
        freed
    }
}

#[cfg(test)]
impl Defragger {
    /// Ends the first pass by choosing every page, however full it is.
    pub fn choose_all_pages(&mut self) {
        self.sparse = Some(self.pages.keys().copied().collect());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_empties_sparse_pages_except_those_that_are_being_filled() {
        let block = |page: usize, number: usize| Block::new((page << 16) + number * 1024, 1000);
        let mut defragger = Defragger::default();
        for (page, blocks) in [(1, 63), (2, 5), (3, 20)] {
            assert!((0..blocks).all(|number| !defragger.should_move(block(page, number))));
        }
        assert_eq!(defragger.choose_pages(), (58 + 43) * 1024);
        assert_eq!(
            [1, 2, 3].map(|page| defragger.should_move(block(page, 0))),
            [false, true, true]
        );
        defragger.keep_page_of(block(3, 40));
        assert_eq!([2, 3].map(|page| defragger.should_move(block(page, 1))), [true, false]);
    }
}
