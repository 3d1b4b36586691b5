//! An interpreter's allocator, and the limit that keeps a runaway script from taking all of the
//! node's memory.
//!
//! Small blocks are only counted, and the next check stops the script. That would be too late for a
//! string that doubles in a loop, so a large new block is refused, which Lua raises as an error.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

/// The size from which a new block may be refused.
const LARGE_BYTES: usize = 16 << 10;

/// An interpreter's memory use and its limit.
#[derive(Default)]
pub struct Memory {
    used: Cell<usize>,
    ceiling: Cell<Option<usize>>,
    /// The use when the limit was set.
    start: Cell<usize>,
    /// The highest use since then, counting what Rust has held for the script.
    peak: Cell<usize>,
    /// Whether the limit was passed since it was set.
    is_exhausted: Cell<bool>,
    /// Whether Lua's own code is running in a protected call, so that an error would skip no Rust
    /// destructor.
    pub(super) may_refuse: Cell<bool>,
}

impl Memory {
    /// Lets the interpreter grow by at most `bytes` from its present size.
    pub fn set_limit(&self, bytes: Option<usize>) {
        self.ceiling.set(bytes.map(|bytes| self.used.get().saturating_add(bytes)));
        self.start.set(self.used.get());
        self.peak.set(self.used.get());
        self.is_exhausted.set(false);
    }

    /// Returns whether `bytes` more would fit. If not, the memory counts as exhausted until the
    /// next `set_limit`.
    pub fn check_room(&self, bytes: usize) -> bool {
        let wanted = self.used.get() + bytes;
        if wanted > self.peak.get() {
            self.peak.set(wanted);
            if self.ceiling.get().is_some_and(|ceiling| wanted > ceiling) {
                self.exhaust();
            }
        }
        !self.is_exhausted()
    }

    /// Makes the memory count as exhausted until the next `set_limit`.
    pub fn exhaust(&self) {
        self.is_exhausted.set(true);
    }

    /// Returns the most that the use has grown by since the limit was set.
    pub fn peak_growth(&self) -> usize {
        self.peak.get() - self.start.get()
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted.get()
    }

    /// Counts a block's change in size, or returns false to refuse it.
    ///
    /// Lua grows its stacks, and its table of strings, even where it could not catch an error. So a
    /// block that grows is never refused, and nor is one whose size is a power of two, as that
    /// table's is.
    fn try_resize(&self, old: usize, new: usize) -> bool {
        let is_refusable = old == 0 && new >= LARGE_BYTES && !new.is_power_of_two();
        if new > old && !self.check_room(new - old) && is_refusable && self.may_refuse.get() {
            return false;
        }
        self.used.set(self.used.get() + new - old);
        true
    }
}

/// The allocator that Lua calls to allocate, resize and free.
///
/// # Safety
/// `shared` is the interpreter's [`super::Shared`]. `block` is null, or came from this function and
/// has the size `old`.
pub(super) unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: `shared` outlives the interpreter, and while Lua runs this field is only shared.
    let memory = unsafe { &(*shared.cast::<super::Shared>()).memory };
    if !memory.try_resize(old, new) {
        return ptr::null_mut();
    }
    let layout =
        |size| Layout::from_size_align(size, align_of::<f64>()).expect("a size that fits memory");
    if new == 0 {
        if !block.is_null() {
            // SAFETY: the block was allocated here, with this layout.
            unsafe { alloc::dealloc(block.cast(), layout(old)) };
        }
        return ptr::null_mut();
    }
    let wanted = layout(new);
    let resized = if block.is_null() {
        // SAFETY: the size is not zero.
        unsafe { alloc::alloc(wanted) }
    } else {
        // SAFETY: the block was allocated here with this layout, and `wanted` shows that the new
        // size, which is not zero, is valid.
        unsafe { alloc::realloc(block.cast(), layout(old), new) }
    };
    if resized.is_null() { alloc::handle_alloc_error(wanted) } else { resized.cast() }
}
