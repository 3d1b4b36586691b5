//! Active defragmentation's choice of which blocks to move, so that the allocator's sparse pages
//! empty and can be returned to the system.
//!
//! The allocator reports a page's use only to the thread that owns it. So the blocks are visited in
//! two passes: the first adds up each page by their addresses, and the second copies the blocks of
//! the sparsest pages. The allocator puts the copies into the gaps of the other pages, so memory need
//! not grow before it shrinks.
//!
//! The addresses are only a hint, and a wrong one costs a needless copy.

use ahash::{AHashMap, AHashSet};

use super::allocator::is_reusable;
pub use super::block::{Block, Movable};

/// The copies of a round may take this fraction of the data in new pages, or `MIN_GROWTH_BYTES`.
const GROWTH_DIVISOR: usize = 64;
const MIN_GROWTH_BYTES: usize = 2 << 20;

/// The state of one round of defragmentation, over both of its passes.
#[derive(Default)]
pub struct Defragger {
    /// The pages that the first pass has seen, by address.
    pages: AHashMap<usize, Page>,
    /// The plan for the second pass. It is `None` during the first.
    plan: Option<Plan>,
    /// The number of blocks that the second pass has moved.
    pub moved: u64,
    /// The number of blocks that the second pass has left where they were.
    pub skipped: u64,
}

#[derive(Clone, Copy)]
struct Page {
    address: usize,
    block_bytes: usize,
    live_bytes: usize,
    /// The size of the page's blocks when all are in use.
    capacity_bytes: usize,
}

#[derive(Default)]
struct Plan {
    /// The addresses of the pages to empty.
    sparse: AHashSet<usize>,
    /// The bytes that may still be copied to new pages, for want of gaps.
    growth_bytes: usize,
    /// The sizes whose blocks are no longer moved, because they found no gaps.
    full_sizes: Vec<usize>,
}

impl Defragger {
    /// Moves `value` to a new allocation if its block should move.
    pub fn visit(&mut self, value: &mut impl Movable) {
        if self.should_move(value.block()) {
            value.reallocate();
            self.note_copy(value.block());
        }
    }

    /// Returns whether a block should move. In the first pass it only counts the block, and returns
    /// false.
    pub fn should_move(&mut self, block: Block) -> bool {
        let Some((address, bytes)) = block.page() else { return false };
        let Some(plan) = &self.plan else {
            let empty = || Page {
                address,
                block_bytes: block.bytes,
                live_bytes: 0,
                capacity_bytes: bytes / block.bytes * block.bytes,
            };
            self.pages.entry(address).or_insert_with(empty).live_bytes += block.bytes;
            return false;
        };
        let moves = plan.sparse.contains(&address) && !plan.full_sizes.contains(&block.bytes);
        if moves {
            self.moved += 1;
        } else {
            self.skipped += 1;
        }
        moves
    }

    /// Records where a copy went. That page is not emptied, since the allocator is filling it.
    pub fn note_copy(&mut self, block: Block) {
        let Some(plan) = &mut self.plan else { return };
        let Some((address, _)) = block.page() else { return };
        plan.sparse.remove(&address);
        if self.pages.contains_key(&address) {
            return;
        }
        match plan.growth_bytes.checked_sub(block.bytes) {
            Some(rest) => plan.growth_bytes = rest,
            None => plan.full_sizes.push(block.bytes),
        }
    }

    /// Ends the first pass by choosing the pages to empty, and returns about how many bytes that
    /// will free.
    pub fn choose_pages(&mut self) -> usize {
        let mut pages: Vec<_> = self.pages.values().copied().collect();
        pages.sort_unstable_by_key(|page| (page.block_bytes, page.live_bytes));
        let live_bytes: usize = pages.iter().map(|page| page.live_bytes).sum();
        let growth_bytes = (live_bytes / GROWTH_DIVISOR).max(MIN_GROWTH_BYTES);
        let mut plan = Plan { growth_bytes, ..Plan::default() };
        let mut freed = 0;
        for of_one_size in pages.chunk_by(|one, next| one.block_bytes == next.block_bytes) {
            for page in pages_to_empty(of_one_size) {
                plan.sparse.insert(page.address);
                freed += page.capacity_bytes;
            }
        }
        self.plan = Some(plan);
        freed
    }
}

/// Returns as many of the sparsest pages as fit into the gaps of the others. All of `pages` have one
/// size of block, and the sparsest comes first.
fn pages_to_empty(pages: &[Page]) -> &[Page] {
    let mut room: usize = pages.iter().map(Page::reusable_bytes).sum();
    let mut count = 0;
    for page in pages {
        let Some(rest) = room.checked_sub(page.reusable_bytes() + page.live_bytes) else { break };
        room = rest;
        count += 1;
    }
    &pages[..count]
}

impl Page {
    /// Returns the size of the page's gaps, if the allocator will fill them.
    fn reusable_bytes(&self) -> usize {
        let free_bytes = self.capacity_bytes.saturating_sub(self.live_bytes);
        if is_reusable(free_bytes, self.capacity_bytes) { free_bytes } else { 0 }
    }
}

#[cfg(test)]
impl Defragger {
    /// Ends the first pass by choosing every page, however full it is.
    pub fn choose_all_pages(&mut self) {
        let sparse = self.pages.keys().copied().collect();
        self.plan = Some(Plan { sparse, growth_bytes: usize::MAX, full_sizes: Vec::new() });
    }

    /// Returns the size of all the blocks that the first pass has seen.
    pub fn seen_bytes(&self) -> usize {
        self.pages.values().map(|page| page.live_bytes).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(page: usize, number: usize) -> Block {
        Block::new((page << 16) + number * 1024, 1000)
    }

    /// Returns a defragger that has seen pages 1, 2 and so on, with so many of their 64 blocks.
    fn after_first_pass(pages: &[usize]) -> Defragger {
        let mut defragger = Defragger::default();
        for (page, &blocks) in (1..).zip(pages) {
            assert!((0..blocks).all(|number| !defragger.should_move(block(page, number))));
        }
        defragger
    }

    #[test]
    fn it_empties_the_pages_that_fit_into_the_others_except_those_that_are_being_filled() {
        let mut defragger = after_first_pass(&[63, 5, 20, 40, 50]);
        assert_eq!(defragger.choose_pages(), 2 * 64 * 1024);
        let moves = [1, 2, 3, 4, 5].map(|page| defragger.should_move(block(page, 0)));
        assert_eq!(moves, [false, true, true, false, false]);
        defragger.note_copy(block(3, 40));
        assert_eq!([2, 3].map(|page| defragger.should_move(block(page, 1))), [true, false]);
    }

    #[test]
    fn it_stops_moving_blocks_that_find_no_gaps() {
        let mut defragger = after_first_pass(&[5, 20]);
        defragger.choose_pages();
        for _ in 0..=MIN_GROWTH_BYTES / 1024 {
            assert!(defragger.should_move(block(1, 0)));
            defragger.note_copy(block(99, 0));
        }
        assert!(!defragger.should_move(block(1, 0)));
    }
}
