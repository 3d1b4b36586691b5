//! The process's heap: the allocator, lazy freeing, defragmentation, huge pages, prefetching and the
//! system's limits. It does not know what the memory holds. `maxmemory` is in `eviction/`.

pub mod allocator;
mod block;
pub mod defrag;
pub mod huge_pages;
pub mod lazyfree;
pub mod prefetch;
pub mod purger;
pub mod system;
