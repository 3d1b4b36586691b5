//! Where a command's members go: into the reply, or into another key.

use std::ops::Range;

use crate::commands::common::large_replies::{share, write_in_steps};
use crate::dispatch::Ctx;
use crate::resp::{Protocol, Reply};
use crate::store::EventClass;
use crate::value::{Scored, SortedSet};

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Names,
    /// Names and scores by turns.
    Flat,
    /// An array of two for each.
    Pairs,
}

impl Listing {
    /// What most commands give, with or without WITHSCORES.
    pub fn usual(with_scores: bool, reply: &Reply) -> Listing {
        match reply.protocol {
            _ if !with_scores => Listing::Names,
            Protocol::Resp2 => Listing::Flat,
            Protocol::Resp3 => Listing::Pairs,
        }
    }

    /// An array of the members at `ranks`: at once if that is quick, and else as the client reads.
    pub fn write(self, reply: &mut Reply, set: &SortedSet, ranks: Range<usize>, reverse: bool) {
        reply.array(if self == Listing::Flat { 2 * ranks.len() } else { ranks.len() });
        let bytes = share(set, ranks.len(), set.len());
        write_in_steps(reply, set, bytes, ranks, move |reply, set, ranks, count| {
            let batch = take(ranks, count, reverse);
            set.range(batch, reverse).for_each(|member| self.write_one(reply, member));
            !Range::is_empty(ranks)
        });
    }

    pub fn write_one(self, reply: &mut Reply, (name, score): Scored) {
        if self == Listing::Pairs {
            reply.array(2);
        }
        reply.bulk(name.bytes());
        if self != Listing::Names {
            reply.double(score);
        }
    }
}

/// Splits up to `count` ranks off the start of `ranks`, or off the end if `reverse`.
pub fn take(ranks: &mut Range<usize>, count: usize, reverse: bool) -> Range<usize> {
    let count = count.min(ranks.len());
    if reverse {
        ranks.end -= count;
        ranks.end..ranks.end + count
    } else {
        ranks.start += count;
        ranks.start - count..ranks.start
    }
}

/// Puts `set` in place of whatever `key` held, and replies with its size.
pub fn store(ctx: &mut Ctx, key: &[u8], set: SortedSet, event: &'static str) {
    ctx.reply.integer(set.len());
    ctx.db.set_collection(
        key,
        set.packed_if_small(ctx.settings.sorted_set_limits()),
        EventClass::ZSET.event(event),
    );
}
