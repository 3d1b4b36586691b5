//! An interpreter's allocator, and the limit that keeps a runaway script from ending the node.
//!
//! Small blocks are only counted, and the next check stops the run. That is too late for a string
//! that doubles in a loop, so a large new block is refused, which Lua raises as an error.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

const LARGE_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Memory {
    used: Cell<usize>,
    ceiling: Cell<Option<usize>>,
    is_exhausted: Cell<bool>,
    /// Lua's own code is running in a protected call, so an error skips no Rust destructor.
    pub(super) may_refuse: Cell<bool>,
}

impl Memory {
    /// How much more than now the interpreter may come to hold.
    pub fn limit(&self, bytes: Option<usize>) {
        self.ceiling.set(bytes.map(|bytes| self.used.get().saturating_add(bytes)));
        self.is_exhausted.set(false);
    }

    /// Whether `bytes` more would fit. If not, it stays exhausted until the next `limit`.
    pub fn affords(&self, bytes: usize) -> bool {
        if self.ceiling.get().is_some_and(|ceiling| self.used.get() + bytes > ceiling) {
            self.is_exhausted.set(true);
        }
        !self.is_exhausted()
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted.get()
    }

    /// Lua grows stacks, and its table of strings (always a power of two), also where it could not
    /// catch an error.
    fn grants(&self, old: usize, new: usize) -> bool {
        let is_refusable = old == 0 && new >= LARGE_BYTES && !new.is_power_of_two();
        if new > old && !self.affords(new - old) && is_refusable && self.may_refuse.get() {
            return false;
        }
        self.used.set(self.used.get() + new - old);
        true
    }
}

/// # Safety
/// `shared` is the interpreter's [`super::Shared`], and `block` has the size `old`.
pub(super) unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: it outlives the interpreter, and this field is only ever lent immutably.
    if !unsafe { &(*shared.cast::<super::Shared>()).memory }.grants(old, new) {
        return ptr::null_mut();
    }
    let layout =
        |size| Layout::from_size_align(size, align_of::<f64>()).expect("a size that fits memory");
    let wanted = layout(new);
    // SAFETY: Lua passes back each block with the size that it last asked for.
    let moved = unsafe {
        match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (true, _) => alloc::alloc(wanted),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                return ptr::null_mut();
            }
            (false, _) => alloc::realloc(block.cast(), layout(old), new),
        }
    };
    if moved.is_null() { alloc::handle_alloc_error(wanted) } else { moved.cast() }
}
