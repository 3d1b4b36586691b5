//! The allocator's blocks, and the containers that defragmentation can move to another block.

use std::collections::VecDeque;
use std::mem::take;

use super::allocator::{block_bytes, page_bytes};

const WORD: usize = size_of::<usize>();

/// One allocation, given by its size and any address inside it.
#[derive(Clone, Copy)]
pub struct Block {
    address: usize,
    pub(super) bytes: usize,
}

/// The owner of one block.
pub trait Movable {
    /// Returns the block, or [`Block::NONE`] if it has other owners too and so cannot move.
    fn block(&self) -> Block;

    /// Moves the contents of the block to a new one. The blocks that they point to stay.
    fn reallocate(&mut self);
}

impl Block {
    pub const NONE: Block = Block { address: 0, bytes: 0 };

    pub fn new(address: usize, bytes: usize) -> Block {
        Block { address, bytes: block_bytes(bytes) }
    }

    pub fn of<T>(items: &[T]) -> Block {
        Block::new(items.as_ptr().addr(), size_of_val(items))
    }

    /// Returns the address and size of the block's page, unless the block is empty or huge.
    pub(super) fn page(self) -> Option<(usize, usize)> {
        if self.bytes == 0 {
            return None;
        }
        let bytes = page_bytes(self.bytes)?;
        Some((self.address & !(bytes - 1), bytes))
    }
}

impl<T: Copy> Movable for Box<[T]> {
    fn block(&self) -> Block {
        Block::of(self)
    }

    fn reallocate(&mut self) {
        *self = self.clone();
    }
}

impl<T> Movable for Vec<T> {
    fn block(&self) -> Block {
        Block::new(self.as_ptr().addr(), self.capacity() * size_of::<T>())
    }

    fn reallocate(&mut self) {
        let mut moved = Vec::with_capacity(self.capacity());
        moved.append(self);
        *self = moved;
    }
}

impl<T> Movable for VecDeque<T> {
    fn block(&self) -> Block {
        Block::new(self.as_slices().0.as_ptr().addr(), self.capacity() * size_of::<T>())
    }

    fn reallocate(&mut self) {
        let mut moved = VecDeque::with_capacity(self.capacity());
        moved.append(self);
        *self = moved;
    }
}

impl<T: Default> Movable for triomphe::Arc<T> {
    fn block(&self) -> Block {
        if !self.is_unique() {
            return Block::NONE;
        }
        Block::new(self.heap_ptr().addr(), WORD + size_of::<T>())
    }

    fn reallocate(&mut self) {
        if let Some(contents) = Self::get_mut(self) {
            *self = Self::new(take(contents));
        }
    }
}

impl<T: Default> Movable for std::sync::Arc<T> {
    fn block(&self) -> Block {
        if Self::strong_count(self) > 1 {
            return Block::NONE;
        }
        Block::new(Self::as_ptr(self).addr(), 2 * WORD + size_of::<T>())
    }

    fn reallocate(&mut self) {
        if let Some(contents) = Self::get_mut(self) {
            *self = Self::new(take(contents));
        }
    }
}
