//! Replies made of the elements of a hash, a set or a sorted set, of any size.

use std::collections::HashSet;

use super::context::Ctx;
use super::error::{Error, Result};
use super::parse::Parse;
use crate::resp::{Args, Protocol, Reply};
use crate::value::{Collection, Item};

/// A reply with more elements than this is streamed from a frozen view.
pub const STREAMED_ELEMENTS: usize = 256;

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

/// Calls `write` for every element: at once if they are few, and else as the client reads.
pub fn write_all<T: Elements>(
    reply: &mut Reply,
    collection: &T,
    mut write: impl FnMut(&mut Reply, T::Element<'_>) + Send + 'static,
) {
    if collection.count() <= STREAMED_ELEMENTS {
        collection.scan_elements(0, usize::MAX, |element| write(reply, element));
        return;
    }
    let (view, mut cursor) = (collection.clone(), 0);
    reply.stream(move |reply| {
        view.scan_elements(cursor, 64, |element| write(reply, element))
            .map(|next| cursor = next)
            .is_some()
    });
}

/// SRANDMEMBER, and HRANDFIELD and ZRANDMEMBER with their `values_option`.
pub fn sample<T: Elements>(ctx: &mut Ctx, args: Args, values_option: Option<&str>) -> Result {
    if args.len() == 2 {
        match ctx.db.get::<T>(&args[1])?.and_then(T::random_element) {
            Some(element) => ctx.reply.bulk(T::name(element).bytes()),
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
    let mut left = if wanted < 0 {
        wanted.unsigned_abs() as usize
    } else {
        collection.count().min(wanted as usize)
    };
    reply.array(if with_values && !nests { 2 * left } else { left });
    if wanted < 0 {
        let view = collection.clone();
        reply.stream(move |reply| {
            view.random_element().into_iter().for_each(|element| write(reply, element));
            left -= 1;
            left > 0
        });
    } else if left <= STREAMED_ELEMENTS.min(collection.count() / 4) {
        let mut seen = HashSet::new();
        let is_new = |element: &T::Element<'_>| seen.insert(T::name(*element).bytes().to_vec());
        std::iter::from_fn(|| collection.random_element())
            .filter(is_new)
            .take(left)
            .for_each(|it| write(reply, it));
    } else {
        // Takes each with the chance that makes exactly enough by the end.
        let mut unseen = collection.count();
        write_all(reply, collection, move |reply, element| {
            if fastrand::usize(..unseen) < left {
                write(reply, element);
                left -= 1;
            }
            unseen -= 1;
        });
    }
    Ok(())
}
