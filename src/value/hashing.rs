//! The hash of a key, seeded anew by each process because clients choose the keys.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

static SEEDED: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

#[inline(always)]
pub fn hash_key(key: &[u8]) -> u64 {
    let mut hasher = SEEDED.build_hasher();
    hasher.write(key);
    hasher.finish()
}
