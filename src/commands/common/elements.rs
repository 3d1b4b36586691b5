//! Replies made of the elements of a hash, a set or a sorted set, of any size.

use std::collections::HashSet;

use super::large_replies::{STEP_ELEMENTS, share, write_from, write_in_steps};
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Protocol, Reply, Result};
use crate::util::worker::block_in_place;
use crate::value::{Collection, Hash, Item, Scored, Set, SortedSet};

/// A collection of named elements that can be scanned and sampled.
pub trait Elements: Collection {
    type Element<'a>: Copy;

    fn count(&self) -> usize;
    fn scan_elements<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(Self::Element<'a>),
    ) -> Option<u64>;
    fn random_element(&self) -> Option<Self::Element<'_>>;
    fn name<'a>(element: Self::Element<'a>) -> Item<'a>;
    /// Writes what WITHVALUES or WITHSCORES adds.
    fn write_value(reply: &mut Reply, element: Self::Element<'_>);
}

macro_rules! elements {
    ($($type:ty: $element:ty, $name:expr, $write_value:expr;)+) => {
        $(impl Elements for $type {
            type Element<'a> = $element;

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

elements! {
    Hash: (Item<'a>, Item<'a>), |(name, _)| name, |reply, (_, it)| Reply::bulk(reply, Item::bytes(it));
    Set: Item<'a>, |member| member, |_, _| ();
    SortedSet: Scored<'a>, |(name, _)| name, |reply, (_, score)| Reply::double(reply, score);
}

/// Calls `write` for every element: at once if that is quick, and else as the client reads.
pub fn write_all<T: Elements>(
    reply: &mut Reply,
    collection: &T,
    write: impl Fn(&mut Reply, T::Element<'_>) + Send + 'static,
) {
    write_in_steps(
        reply,
        collection,
        collection.memory_bytes(),
        0,
        move |reply, collection, cursor, count| {
            let next = collection.scan_elements(*cursor, count, |element| write(reply, element));
            next.map(|next| *cursor = next).is_some()
        },
    );
}

/// SRANDMEMBER, and HRANDFIELD and ZRANDMEMBER with their `values_option`.
pub fn sample<T: Elements>(ctx: &mut Ctx, args: Args, values_option: Option<&str>) -> Result {
    if args.len() == 2 {
        let seed = fastrand::u64(..);
        match ctx.db.get::<T>(&args[1])? {
            Some(collection) => write_from(ctx.reply, collection, move |reply, collection| {
                let element = with_seed(&mut { seed }, || collection.random_element());
                reply.bulk_or_null(element.map(|element| T::name(element).bytes()));
            }),
            None => ctx.reply.null(),
        }
        return Ok(());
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
    let Some(collection) = ctx.db.get::<T>(&args[1])? else {
        ctx.reply.array(0);
        return Ok(());
    };
    let reply = &mut *ctx.reply;
    let nests = with_values && reply.protocol == Protocol::Resp3;
    let write = move |reply: &mut Reply, element: T::Element<'_>| {
        if nests {
            reply.array(2);
        }
        reply.bulk(T::name(element).bytes());
        if with_values {
            T::write_value(reply, element);
        }
    };
    let left = if wanted < 0 {
        wanted.unsigned_abs() as usize
    } else {
        collection.count().min(wanted as usize)
    };
    reply.array(if with_values && !nests { 2 * left } else { left });
    let (len, seed) = (collection.count(), fastrand::u64(..));
    let bytes = share(collection, left, len);
    if wanted < 0 {
        write_in_steps(
            reply,
            collection,
            bytes,
            (seed, left),
            move |reply, collection, (seed, left), count| {
                let count = count.min(*left);
                let elements = std::iter::from_fn(|| collection.random_element()).take(count);
                with_seed(seed, || elements.for_each(|element| write(reply, element)));
                *left -= count;
                *left > 0
            },
        );
    } else if left <= STEP_ELEMENTS.min(len / 4).max(len / 32) {
        // So few that going through all would be a long silence.
        let pick = move |reply: &mut Reply, collection: &T| {
            let mut seen = HashSet::new();
            // A name may be huge, but its address tells it from the others.
            let is_new = |element: &T::Element<'_>| {
                seen.insert(match T::name(*element) {
                    Item::Int(number) => (number, std::ptr::null()),
                    Item::Bytes(bytes) => (0, bytes.as_ptr()),
                })
            };
            let elements =
                std::iter::from_fn(|| collection.random_element()).filter(is_new).take(left);
            with_seed(&mut { seed }, || elements.for_each(|element| write(reply, element)));
        };
        if left <= STEP_ELEMENTS {
            write_from(reply, collection, pick);
        } else {
            let view = collection.clone();
            reply.defer(bytes, move |reply| block_in_place(|| pick(reply, &view)));
        }
    } else {
        // Takes each with the chance that makes exactly enough by the end.
        let start = (0, fastrand::Rng::with_seed(seed), left, len);
        write_in_steps(reply, collection, bytes, start, move |reply, collection, place, count| {
            let (cursor, random, left, unseen) = place;
            let next = collection.scan_elements(*cursor, count, |element| {
                if random.usize(..*unseen) < *left {
                    write(reply, element);
                    *left -= 1;
                }
                *unseen -= 1;
            });
            next.map(|next| *cursor = next).is_some()
        });
    }
    Ok(())
}

/// Makes the same choices when a step is run again, or huge elements would be picked too seldom.
fn with_seed<R>(seed: &mut u64, choose: impl FnOnce() -> R) -> R {
    let outer = fastrand::get_seed();
    fastrand::seed(*seed);
    let chosen = choose();
    *seed = fastrand::get_seed();
    fastrand::seed(outer);
    chosen
}
