//! The node's memory: what it is used for, its limit, and its defragmentation.

mod commands;
mod defrag;
mod footprint;
mod gathering;
mod limit;
mod report;
mod spells;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;

pub use self::commands::command;
use self::defrag::Defrag;
pub use self::defrag::keep_compact;
pub use self::gathering::keep_pages_huge;
pub use self::limit::{OUT_OF_MEMORY, check, keep_to_limit, make_room, make_room_early};
pub use self::report::{info, info_stats};
use self::spells::Spells;
use crate::memory::allocator;

/// How long the workers get to hand in their empty pages.
const COLLECTION: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Memory {
    /// Of being over the limit.
    excess: Spells,
    defrag: Defrag,
    /// Asks each worker to hand in its empty pages, which no other thread can.
    pub collections: watch::Sender<()>,
}

impl Memory {
    /// Returns free pages to the system. Blocks.
    fn purge(&self) {
        self.collections.send_replace(());
        std::thread::sleep(COLLECTION);
        allocator::purge();
    }

    pub fn reset_counts(&self) {
        self.excess.reset();
        self.defrag.spells.reset();
        self.defrag.counts.iter().for_each(|count| count.store(0, Relaxed));
    }
}
