//! Returns free pages to the system, on a thread of its own.
//!
//! The allocator would leave that to any thread that happens to allocate. For hundreds of megabytes
//! it takes tens of milliseconds, which must not fall to a worker.

use std::sync::Once;
use std::thread::Builder;
use std::time::Duration;

use super::allocator;

const INTERVAL: Duration = Duration::from_secs(1);

/// Starts the thread, unless the process has it already. Should it not start, the allocator goes on
/// purging by itself.
pub fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        _ = Builder::new().name("purger".into()).spawn(|| {
            allocator::purge_only_on_request();
            loop {
                std::thread::sleep(INTERVAL);
                allocator::purge();
            }
        });
    });
}
