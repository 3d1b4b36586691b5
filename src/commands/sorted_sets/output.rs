//! Writes the members that a command has selected to the reply, or stores them in another key.

use std::ops::Range;

use crate::commands::common::large_replies::{estimate_bytes, write_in_steps};
use crate::dispatch::Ctx;
use crate::resp::{Protocol, Reply};
use crate::store::EventClass;
use crate::value::{Scored, SortedSet};

/// The way in which a reply lists members and their scores.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyFormat {
    MembersOnly,
    /// One array, in which each member is followed by its score.
    Flat,
    /// An array of member and score for each member.
    Pairs,
}

impl ReplyFormat {
    /// Returns the format that most commands use, with or without WITHSCORES.
    pub fn for_protocol(with_scores: bool, reply: &Reply) -> ReplyFormat {
        if !with_scores {
            return ReplyFormat::MembersOnly;
        }
        match reply.protocol {
            Protocol::Resp2 => ReplyFormat::Flat,
            Protocol::Resp3 => ReplyFormat::Pairs,
        }
    }

    /// Writes an array of the members at `ranks`: at once if that is quick, and otherwise as the
    /// client reads.
    pub fn write(self, reply: &mut Reply, set: &SortedSet, ranks: Range<usize>, reverse: bool) {
        reply.array(if self == ReplyFormat::Flat { 2 * ranks.len() } else { ranks.len() });
        let bytes = estimate_bytes(set, ranks.len(), set.len());
        write_in_steps(reply, set, bytes, ranks, move |reply, set, ranks, count| {
            let batch = take_ranks(ranks, count, reverse);
            set.range(batch, reverse).for_each(|member| self.write_one(reply, member));
            !Range::is_empty(ranks)
        });
    }

    pub fn write_one(self, reply: &mut Reply, (name, score): Scored) {
        if self == ReplyFormat::Pairs {
            reply.array(2);
        }
        reply.bulk(name.bytes());
        if self != ReplyFormat::MembersOnly {
            reply.double(score);
        }
    }
}

/// Splits up to `count` ranks off the start of `ranks`, or off the end if `reverse`.
pub fn take_ranks(ranks: &mut Range<usize>, count: usize, reverse: bool) -> Range<usize> {
    let count = count.min(ranks.len());
    if reverse {
        ranks.end -= count;
        ranks.end..ranks.end + count
    } else {
        ranks.start += count;
        ranks.start - count..ranks.start
    }
}

/// Replaces whatever `key` held by `set`, and replies with its size. An empty set deletes the key.
pub fn store(ctx: &mut Ctx, key: &[u8], set: SortedSet, event: &'static str) {
    ctx.reply.integer(set.len());
    ctx.db.set_collection(
        key,
        set.packed_if_small(ctx.settings.sorted_set_limits()),
        EventClass::ZSET.event(event),
    );
}
