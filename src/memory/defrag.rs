//! Decides which blocks to move, so that the allocator's sparse pages empty and can be returned.
//!
//! The allocator tells the use of a page only to the thread that owns it. So the blocks are visited
//! twice: first to add up each page by their addresses, and then to copy those in the sparsest.
//! The addresses are only a hint, and a wrong one costs a needless copy.

use ahash::{AHashMap, AHashSet};

use super::allocator::{block_bytes, page_bytes};

#[derive(Default)]
pub struct Compactor {
    /// By address, while it surveys.
    pages: AHashMap<usize, Page>,
    /// Those to be emptied, once it has surveyed.
    sparse: Option<AHashSet<usize>>,
    pub moved: u64,
    pub left: u64,
}

struct Page {
    live_bytes: usize,
    /// What its blocks take when all are in use.
    bytes: usize,
}

/// One allocation, by any address inside it.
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

    /// Its address and size.
    fn page(self) -> Option<(usize, usize)> {
        let bytes = page_bytes(self.bytes).filter(|_| self.bytes > 0)?;
        Some((self.address & !(bytes - 1), bytes))
    }
}

impl Compactor {
    /// Replaces `thing` by a copy, if its block should move.
    pub fn visit<T>(&mut self, thing: &mut T, block: fn(&T) -> Block, copy: fn(&mut T) -> T) {
        if self.wants(block(thing)) {
            *thing = copy(thing);
            self.note_arrival(block(thing));
        }
    }

    pub fn wants(&mut self, block: Block) -> bool {
        let Some((address, bytes)) = block.page() else { return false };
        let Some(sparse) = &self.sparse else {
            // The page's header takes the place of a block, unless it fits into what is left over.
            let empty = Page { live_bytes: 0, bytes: (bytes - 1) / block.bytes * block.bytes };
            self.pages.entry(address).or_insert(empty).live_bytes += block.bytes;
            return false;
        };
        let is_wanted = sparse.contains(&address);
        *if is_wanted { &mut self.moved } else { &mut self.left } += 1;
        is_wanted
    }

    /// The allocator is filling the page that a copy went to, so that one is to be kept.
    pub fn note_arrival(&mut self, block: Block) {
        if let Some((sparse, (address, _))) = self.sparse.as_mut().zip(block.page()) {
            sparse.remove(&address);
        }
    }

    /// Ends the survey, and returns about how many bytes the moves will free. A page empties only
    /// near the end of the visits, so it moves a tenth of the data at most, lest memory grow first.
    pub fn choose_pages(&mut self) -> usize {
        let mut pages: Vec<_> = std::mem::take(&mut self.pages).into_iter().collect();
        let budget =
            (pages.iter().map(|(_, page)| page.live_bytes).sum::<usize>() / 10).max(4 << 20);
        pages.retain(|(_, page)| page.live_bytes <= page.bytes / 16 * 15);
        pages.sort_by_key(|(_, page)| page.live_bytes * 1024 / page.bytes);
        let (mut moving, mut freed) = (0, 0);
        let chosen = pages.iter().take_while(|(_, page)| {
            let fits = moving < budget;
            if fits {
                (moving, freed) = (moving + page.live_bytes, freed + page.bytes - page.live_bytes);
            }
            fits
        });
        self.sparse = Some(chosen.map(|(address, _)| *address).collect());
        freed
    }
}

#[cfg(test)]
impl Compactor {
    /// Has the pages that it surveyed emptied, however full they are.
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
        let mut compactor = Compactor::default();
        for (page, blocks) in [(1, 63), (2, 5), (3, 20)] {
            assert!((0..blocks).all(|number| !compactor.wants(block(page, number))));
        }
        assert_eq!(compactor.choose_pages(), (58 + 43) * 1024);
        assert_eq!([1, 2, 3].map(|page| compactor.wants(block(page, 0))), [false, true, true]);
        compactor.note_arrival(block(3, 40));
        assert_eq!([2, 3].map(|page| compactor.wants(block(page, 1))), [true, false]);
    }
}
