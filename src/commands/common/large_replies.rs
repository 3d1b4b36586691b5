//! What is too much to do at once, and how a reply of any size keeps within that.

use crate::dispatch::is_slow;
use crate::resp::Reply;
use crate::util::worker::block_in_place;
use crate::value::Collection;

/// How many elements of a reply are written in one step.
pub const STEP_ELEMENTS: usize = 256;

/// Whether it is slow to go through `count` of a collection's `len` elements.
pub fn is_slow_share(collection: &impl Collection, count: usize, len: usize) -> bool {
    is_slow(count, share(collection, count, len))
}

/// About how many bytes `count` of a collection's `len` elements have.
pub fn share(collection: &impl Collection, count: usize, len: usize) -> usize {
    collection.memory_bytes().div_ceil(len.max(1)).saturating_mul(count)
}

/// Writes a reply of about `bytes` from `value`: at once while that is quick, and the rest from a
/// frozen view as the client reads.
///
/// `step` writes about so many elements from `place` on, moves `place` past them, and returns
/// whether any are left. A step that proves too large is taken back and run again for one element.
pub fn write_in_steps<T, P>(
    reply: &mut Reply,
    value: &T,
    mut bytes: usize,
    mut place: P,
    step: impl Fn(&mut Reply, &T, &mut P, usize) -> bool + Send + 'static,
) where
    T: Clone + Send + 'static,
    P: Clone + Send + 'static,
{
    loop {
        let before = reply.unsent_bytes();
        match attempt(reply, &mut place, |reply, place| step(reply, value, place, STEP_ELEMENTS)) {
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
    let (view, mut count) = (value.clone(), 1);
    reply.stream_later(bytes, move |reply| {
        match attempt(reply, &mut place, |reply, place| step(reply, &view, place, count)) {
            Ok(goes_on) => {
                count = STEP_ELEMENTS.min(2 * count);
                goes_on
            }
            Err(_) if count == 1 => block_in_place(|| step(reply, &view, &mut place, 1)),
            Err(_) => {
                count = 1;
                true
            }
        }
    });
}

/// Writes a reply from `value`: at once if that is quick, and else from a frozen view.
pub fn write_from<T: Clone + Send + 'static>(
    reply: &mut Reply,
    value: &T,
    write: impl Fn(&mut Reply, &T) + Send + 'static,
) {
    if let Err(bytes) = reply.attempt(|reply| write(reply, value)) {
        let view = value.clone();
        reply.defer(bytes, move |reply| block_in_place(|| write(reply, &view)));
    }
}

/// As [`Reply::attempt`]; `place` moves only if it succeeds.
pub fn attempt<P: Clone, R>(
    reply: &mut Reply,
    place: &mut P,
    step: impl FnOnce(&mut Reply, &mut P) -> R,
) -> Result<R, usize> {
    let mut next = place.clone();
    reply.attempt(|reply| step(reply, &mut next)).inspect(|_| *place = next)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn steps_give_every_element_once_and_copy_nothing_huge_at_once() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (len, rarity) = ([3, 700][seed as usize % 2], [2, 200][seed as usize % 2]);
            let element =
                |number| vec![number as u8; if random.u8(..rarity) == 0 { 600_000 } else { 9 }];
            let elements: Arc<[Vec<u8>]> = (0..len).map(element).collect();
            let (mut reply, mut expected) = (Reply::default(), Reply::default());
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
