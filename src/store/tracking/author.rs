//! Whose command a thread is running, for clients that want no news of their own writes.
//!
//! A command stays on one thread. Only tracking clients sign, so the others pay nothing.

use std::cell::Cell;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Author(pub u64);

/// Brings back the former author when it is dropped.
pub struct Signature(Option<Author>);

thread_local! {
    static CURRENT: Cell<Option<Author>> = const { Cell::new(None) };
}

impl Author {
    /// The thread's changes are this author's, or nobody's, while the signature lasts.
    pub fn sign(author: Option<Author>) -> Signature {
        Signature(CURRENT.replace(author))
    }

    pub(super) fn current() -> Option<Author> {
        CURRENT.get()
    }
}

impl Drop for Signature {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}
