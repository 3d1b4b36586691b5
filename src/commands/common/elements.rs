//! Writes replies that list or sample the elements of a hash, a set or a sorted set of any size.

use std::borrow::Cow;
use std::collections::HashSet;

use super::large_replies::{
    STEP_ELEMENTS, estimate_bytes, is_slow_to_visit, write_in_steps, write_whole,
};
use crate::dispatch::{Ctx, Path, QUICK_ELEMENTS};
use crate::resp::{Args, Error, Parse, Protocol, Reply, Result};
use crate::store::SlotGuard;
use crate::value::{Collection, Hash, Item, Scored, Set, SortedSet};

/// A collection of named elements that can be scanned and sampled.
pub trait Elements: Collection {
    type Element<'a>: Copy;

    /// Looks up a collection in order to list or sample it.
    fn read<'d>(db: &'d SlotGuard, path: Path, key: &[u8]) -> Result<Option<Cow<'d, Self>>>;
    fn count(&self) -> usize;
    /// Visits about `count` elements from `cursor` on, and returns the next cursor if any are left.
    fn scan_elements<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(Self::Element<'a>),
    ) -> Option<u64>;
    fn random_element(&self) -> Option<Self::Element<'_>>;
    /// Returns a hash's field or a set's member, without its value or score.
    fn name<'a>(element: Self::Element<'a>) -> Item<'a>;
    /// Writes what WITHVALUES or WITHSCORES adds.
    fn write_value(reply: &mut Reply, element: Self::Element<'_>);
}

/// Implements [`Elements`] from a row for each collection: its element type, then the bodies of
/// `read`, `name` and `write_value`.
macro_rules! impl_elements {
    ($($type:ty: $element:ty, $read:expr, $name:expr, $write_value:expr;)+) => {
        $(impl Elements for $type {
            type Element<'a> = $element;

            fn read<'d>(
                db: &'d SlotGuard,
                path: Path,
                key: &[u8],
            ) -> Result<Option<Cow<'d, Self>>> {
                $read(db, path, key)
            }

            fn count(&self) -> usize {
                self.len()
            }

            fn scan_elements<'a>(
                &'a self,
                cursor: u64,
                count: usize,
                visit: impl FnMut(Self::Element<'a>),
            ) -> Option<u64> {
                self.scan(cursor, count, visit)
            }

            fn random_element(&self) -> Option<Self::Element<'_>> {
                self.random()
            }

            fn name<'a>(element: Self::Element<'a>) -> Item<'a> {
                $name(element)
            }

            fn write_value(reply: &mut Reply, element: Self::Element<'_>) {
                $write_value(reply, element)
            }
        })+
    };
}

impl_elements! {
    Hash: (Item<'a>, Item<'a>),
        read_live_fields,
        |(field, _)| field,
        |reply, (_, value)| Reply::bulk(reply, Item::bytes(value));
    Set: Item<'a>,
        read_as_stored,
        |member| member,
        |_, _| ();
    SortedSet: Scored<'a>,
        read_as_stored,
        |(member, _)| member,
        |reply, (_, score)| Reply::double(reply, score);
}

fn read_as_stored<'d, T: Collection>(
    db: &'d SlotGuard,
    _: Path,
    key: &[u8],
) -> Result<Option<Cow<'d, T>>> {
    Ok(db.read_as(key)?.map(Cow::Borrowed))
}

/// Looks up a hash without its expired fields. If those are the most, it gathers the others first,
/// so that no step of a reply has to pass over many.
fn read_live_fields<'d>(
    db: &'d SlotGuard,
    path: Path,
    key: &[u8],
) -> Result<Option<Cow<'d, Hash>>> {
    let Some(hash) = db.read_hash(key)? else { return Ok(None) };
    if hash.count_hidden() <= hash.len() {
        return Ok(Some(hash));
    }
    let stored = hash.count_hidden() + hash.len();
    if is_slow_to_visit(&*hash, stored, stored) {
        path.slow_read(estimate_bytes(&*hash, hash.len(), stored))?;
    }
    Ok(Some(Cow::Owned(hash.compacted())))
}

/// Calls `write` for every element: at once if that is quick, and else as the client reads.
pub fn write_all<T: Elements>(
    reply: &mut Reply,
    collection: &T,
    write: impl Fn(&mut Reply, T::Element<'_>) + Send + 'static,
) {
    let bytes = collection.memory_bytes();
    write_in_steps(reply, collection, bytes, 0, move |reply, collection, cursor, count| {
        let next = collection.scan_elements(*cursor, count, |element| write(reply, element));
        let Some(next) = next else { return false };
        *cursor = next;
        true
    });
}

/// Runs HRANDFIELD, SRANDMEMBER or ZRANDMEMBER. `values_option` is the command's WITHVALUES or
/// WITHSCORES keyword, if it has one. A negative count allows repeats.
pub fn sample<T: Elements>(ctx: &mut Ctx, args: Args, values_option: Option<&str>) -> Result {
    if args.len() == 2 {
        let collection = T::read(ctx.db, ctx.path, &args[1])?;
        let element = collection.as_deref().and_then(T::random_element);
        return write_whole(ctx.reply, ctx.path, |reply| {
            reply.bulk_or_null(element.map(|element| T::name(element).bytes()));
        });
    }
    if values_option.is_none() && args.len() > 3 {
        return Err(Error::Syntax);
    }
    let wanted = args.integer_within(2, -i64::MAX..=i64::MAX)?;
    let with_values = args.len() > 3;
    if args.len() > 4 || (with_values && !values_option.is_some_and(|option| args.is(3, option))) {
        return Err(Error::Syntax);
    }
    if with_values && wanted.abs() > i64::MAX / 2 {
        return Err(Error::new("value is out of range"));
    }
    let Some(collection) = T::read(ctx.db, ctx.path, &args[1])? else {
        ctx.reply.array(0);
        return Ok(());
    };
    let collection = &*collection;
    let reply = &mut *ctx.reply;
    let as_pairs = with_values && reply.protocol == Protocol::Resp3;
    let write = move |reply: &mut Reply, element: T::Element<'_>| {
        if as_pairs {
            reply.array(2);
        }
        reply.bulk(T::name(element).bytes());
        if with_values {
            T::write_value(reply, element);
        }
    };
    let len = collection.count();
    let allows_repeats = wanted < 0;
    let total =
        if allows_repeats { wanted.unsigned_abs() as usize } else { len.min(wanted as usize) };
    reply.array(if with_values && !as_pairs { 2 * total } else { total });
    // For so small a sample, a scan of the whole collection would go a long time between replies.
    let max_to_pick = STEP_ELEMENTS.min(len / 4).max(len / 32);
    if allows_repeats {
        sample_with_repeats(reply, collection, total, write);
    } else if total <= max_to_pick {
        sample_by_picking(reply, ctx.path, collection, total, write)?;
    } else {
        sample_by_scanning(reply, collection, total, write);
    }
    Ok(())
}

/// Writes `total` random elements, each chosen independently of the others.
fn sample_with_repeats<T: Elements>(
    reply: &mut Reply,
    collection: &T,
    total: usize,
    write: impl Fn(&mut Reply, T::Element<'_>) + Send + 'static,
) {
    let bytes = estimate_bytes(collection, total, collection.count());
    let start = (fastrand::u64(..), total);
    write_in_steps(reply, collection, bytes, start, move |reply, collection, state, count| {
        let (seed, remaining) = state;
        let count = count.min(*remaining);
        let elements = std::iter::from_fn(|| collection.random_element()).take(count);
        with_seed(seed, || elements.for_each(|element| write(reply, element)));
        *remaining -= count;
        *remaining > 0
    });
}

/// Writes `total` distinct elements, by picking at random and skipping those already picked.
fn sample_by_picking<T: Elements>(
    reply: &mut Reply,
    path: Path,
    collection: &T,
    total: usize,
    write: impl Fn(&mut Reply, T::Element<'_>),
) -> Result {
    if total > QUICK_ELEMENTS {
        path.slow_read(estimate_bytes(collection, total, collection.count()))?;
    }
    let mut seen = HashSet::new();
    // A name may be huge, so its address identifies it instead of its bytes.
    let is_new = |element: &T::Element<'_>| {
        seen.insert(match T::name(*element) {
            Item::Int(number) => (number, std::ptr::null()),
            Item::Bytes(bytes) => (0, bytes.as_ptr()),
        })
    };
    let picks = std::iter::from_fn(|| collection.random_element());
    let elements: Vec<_> = picks.filter(is_new).take(total).collect();
    write_whole(reply, path, |reply| {
        for &element in &elements {
            write(reply, element);
            reply.seal_if_full();
        }
    })
}

/// Writes `total` distinct elements in one scan of the collection. It takes each element with the
/// probability that yields exactly `total` by the end, which is known as selection sampling.
fn sample_by_scanning<T: Elements>(
    reply: &mut Reply,
    collection: &T,
    total: usize,
    write: impl Fn(&mut Reply, T::Element<'_>) + Send + 'static,
) {
    let len = collection.count();
    let bytes = estimate_bytes(collection, total, len);
    let start = (0, fastrand::Rng::with_seed(fastrand::u64(..)), total, len);
    write_in_steps(reply, collection, bytes, start, move |reply, collection, state, count| {
        let (cursor, random, remaining, unseen) = state;
        let next = collection.scan_elements(*cursor, count, |element| {
            if random.usize(..*unseen) < *remaining {
                write(reply, element);
                *remaining -= 1;
            }
            *unseen -= 1;
        });
        let Some(next) = next else { return false };
        *cursor = next;
        true
    });
}

/// Runs `choose` with the thread's random generator set to `seed`, and advances `seed`.
///
/// A step whose output is too large is taken back and run again. It must then make the same
/// choices, or huge elements would be picked too seldom.
fn with_seed<R>(seed: &mut u64, choose: impl FnOnce() -> R) -> R {
    let outer = fastrand::get_seed();
    fastrand::seed(*seed);
    let chosen = choose();
    *seed = fastrand::get_seed();
    fastrand::seed(outer);
    chosen
}
