//! The hash function of the tables. Each process seeds it at random, so that clients cannot choose
//! keys that collide.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

static SEEDED: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

#[inline(always)]
pub fn hash_key(key: &[u8]) -> u64 {
    let mut hasher = SEEDED.build_hasher();
    hasher.write(key);
    hasher.finish()
}
