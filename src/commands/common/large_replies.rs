//! Writes replies of any size without holding a slot's lock or a worker for long.
//!
//! A small reply is written at once. A large one is written from a frozen view of the value, after
//! the lock is released and as the client reads.

use crate::dispatch::{Path, is_slow};
use crate::resp::{self, Reply};
use crate::util::worker::block_in_place;
use crate::value::Collection;

/// The number of elements of a reply that are written in one step.
pub const STEP_ELEMENTS: usize = 256;

/// The names of keys, gathered for an array. They are encoded at once, since a view of their entries
/// would keep every value alive for as long as the client does not read.
#[derive(Default)]
pub struct KeyList {
    encoded: Reply,
    len: usize,
}

impl KeyList {
    /// An estimate of the memory that one name takes.
    pub const BYTES_PER_KEY: usize = 32;

    pub fn push(&mut self, key: &[u8]) {
        self.encoded.bulk(key);
        self.encoded.seal_if_full();
        self.len += 1;
    }

    pub fn write(self, reply: &mut Reply) {
        reply.array(self.len);
        reply.append(self.encoded);
    }
}

/// Returns whether it is slow to go through `count` of a collection's `len` elements.
pub fn is_slow_to_visit(collection: &impl Collection, count: usize, len: usize) -> bool {
    is_slow(count, estimate_bytes(collection, count, len))
}

/// Estimates the bytes in `count` of a collection's `len` elements, from their mean size.
pub fn estimate_bytes(collection: &impl Collection, count: usize, len: usize) -> usize {
    collection.memory_bytes().div_ceil(len.max(1)).saturating_mul(count)
}

/// Writes a reply of about `bytes` from `value`: at once while that is quick, and the rest from a
/// frozen view as the client reads.
///
/// `step` is given a cursor and a count. It writes about that many elements from the cursor on,
/// advances the cursor past them, and returns whether any are left. A step whose output proves too
/// large is taken back and run again for one element.
pub fn write_in_steps<T, C>(
    reply: &mut Reply,
    value: &T,
    mut bytes: usize,
    mut cursor: C,
    step: impl Fn(&mut Reply, &T, &mut C, usize) -> bool + Send + 'static,
) where
    T: Clone + Send + 'static,
    C: Clone + Send + 'static,
{
    loop {
        let before = reply.unsent_bytes();
        match attempt(reply, &mut cursor, |reply, cursor| step(reply, value, cursor, STEP_ELEMENTS))
        {
            Ok(false) => return,
            Ok(true) => bytes = bytes.saturating_sub(reply.unsent_bytes() - before),
            Err(step_bytes) => {
                bytes = bytes.max(step_bytes);
                break;
            }
        }
        if !reply.has_room() {
            break;
        }
    }
    let view = value.clone();
    let mut count = 1;
    reply.stream_later(bytes, move |reply| {
        match attempt(reply, &mut cursor, |reply, cursor| step(reply, &view, cursor, count)) {
            Ok(has_more) => {
                count = STEP_ELEMENTS.min(2 * count);
                has_more
            }
            Err(_) if count == 1 => block_in_place(|| step(reply, &view, &mut cursor, 1)),
            Err(_) => {
                count = 1;
                true
            }
        }
    });
}

/// Writes a reply that cannot be written in steps. If it proves large, that takes the slow path.
pub fn write_whole(reply: &mut Reply, path: Path, write: impl Fn(&mut Reply)) -> resp::Result {
    if let Err(bytes) = reply.attempt(&write) {
        path.slow_read(bytes)?;
        write(reply);
    }
    Ok(())
}

/// Runs `step` as [`Reply::attempt`] does, and advances `cursor` only if the output is kept.
pub fn attempt<C: Clone, R>(
    reply: &mut Reply,
    cursor: &mut C,
    step: impl FnOnce(&mut Reply, &mut C) -> R,
) -> Result<R, usize> {
    let mut next = cursor.clone();
    let result = reply.attempt(|reply| step(reply, &mut next))?;
    *cursor = next;
    Ok(result)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn steps_give_every_element_once_and_copy_nothing_huge_at_once() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (len, rarity) = if seed % 2 == 1 { (700, 200) } else { (3, 2) };
            let element =
                |number| vec![number as u8; if random.u8(..rarity) == 0 { 600_000 } else { 9 }];
            let elements: Arc<[Vec<u8>]> = (0..len).map(element).collect();
            let mut reply = Reply::default();
            let mut expected = Reply::default();
            write_in_steps(&mut reply, &elements, 0, 0, |reply, elements, at, count| {
                elements[*at..].iter().take(count).for_each(|element| reply.bulk(element));
                *at += count;
                *at < elements.len()
            });
            assert!(reply.memory_bytes() < 600_000, "seed {seed}");
            elements.iter().for_each(|element| expected.bulk(element));
            assert!(reply.into_bytes() == expected.into_bytes(), "seed {seed}");
        }
    }
}
