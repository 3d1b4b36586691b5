//! XDEL, XDELEX and XACKDEL, and the choice of what becomes of entries that groups still refer to.

use super::groups::GROUP_UPDATE;
use super::{ids, propagate};
use crate::dispatch::{Ctx, Path, is_slow};
use crate::resp::{Arg, Args, Error, Parse, Result, cmd};
use crate::store::{Event, EventClass, SlotGuard};
use crate::value::stream::{Name, Stream, StreamId};

const XDEL: Event = EventClass::STREAM.event("xdel");

/// What a deletion does about the groups that have yet to read or to acknowledge an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum References {
    /// The entry is deleted, and stays in their pending lists.
    Keep,
    /// The entry is deleted, from their pending lists too.
    Delete,
    /// The entry is deleted only if there is no such group.
    Acked,
}

impl References {
    pub const OPTIONS: &[(&str, References)] = &[
        ("KEEPREF", References::Keep),
        ("DELREF", References::Delete),
        ("ACKED", References::Acked),
    ];
}

/// What a command has removed from a stream and its groups.
#[derive(Default)]
pub struct Removed {
    /// The number of entries that were removed from the start.
    pub trimmed: usize,
    /// The other entries that were removed.
    pub deleted: Vec<StreamId>,
    /// The entries that are no longer pending, by group.
    pub acknowledged: Vec<(Name, Vec<StreamId>)>,
}

impl Removed {
    /// Returns the number of entries that the stream has lost.
    pub fn count(&self) -> usize {
        self.trimmed + self.deleted.len()
    }

    /// Propagates the removals as XACK, XDEL and XTRIM, which every peer has.
    pub fn propagate(&self, db: &mut SlotGuard, key: &[u8]) {
        for (group, ids) in &self.acknowledged {
            propagate::in_batches(db, &cmd!["XACK", key, &**group], ids);
        }
        propagate::in_batches(db, &cmd!["XDEL", key], &self.deleted);
        if self.trimmed > 0 {
            db.propagate_each(|db, emit| emit(&[cmd!["XTRIM", key], exact_trim(db, key)].concat()));
        }
    }
}

/// Returns the MAXLEN option to propagate for a trim. It gives the stream's present length, so that
/// a replica removes the same entries however they are packed into its nodes.
pub fn exact_trim(db: &SlotGuard, key: &[u8]) -> [Arg<'static>; 2] {
    let stream: &Stream = db.peek_as(key).ok().flatten().expect("just changed");
    cmd!["MAXLEN", stream.log().len()]
}

/// XDEL key id...
pub fn xdel(ctx: &mut Ctx, args: Args) -> Result {
    let mut deleted = 0;
    if ctx.db.peek_as::<Stream>(&args[1])?.is_some() {
        let ids = ids::all_exact(args.from(2))?;
        ctx.db.edit(&args[1], |stream: &mut Stream| {
            deleted = ids.filter(|&id| stream.log_mut().delete(id)).count();
            ((), XDEL.when(deleted > 0))
        })?;
    }
    ctx.reply.integer(deleted);
    Ok(())
}

/// XDELEX key [KEEPREF | DELREF | ACKED] IDS numids id...
pub fn xdelex(ctx: &mut Ctx, args: Args) -> Result {
    delete(ctx, &args[1], None, args.from(2))
}

/// XACKDEL key group [KEEPREF | DELREF | ACKED] IDS numids id...
pub fn xackdel(ctx: &mut Ctx, args: Args) -> Result {
    delete(ctx, &args[1], Some(&args[2]), args.from(3))
}

/// What has become of one ID, as the reply gives it.
#[derive(Clone, Copy)]
enum Outcome {
    /// The stream lacks the entry, or for XACKDEL, it was not pending.
    Missing = -1,
    Deleted = 1,
    StillReferenced = 2,
}

/// Runs XDELEX, or XACKDEL if there is a `group`.
fn delete(ctx: &mut Ctx, key: &[u8], group: Option<&[u8]>, options: Args) -> Result {
    let stream = ctx.db.peek_as::<Stream>(key)?;
    let (references, count, texts) = parse_options(options)?;
    let stream = stream.filter(|stream| group.is_none_or(|name| stream.group(name).is_some()));
    let outcomes = match stream {
        None => vec![Outcome::Missing; count],
        Some(stream) => {
            let ids = ids::first_exact(texts, count)?;
            check_path(ctx.path, stream, references, count)?;
            let (outcomes, removed) = ctx.db.edit(key, |stream: &mut Stream| {
                let (outcomes, removed) = delete_each(stream, group, references, ids);
                let acknowledges = !removed.acknowledged.is_empty();
                let event = XDEL.when(removed.count() > 0).or(GROUP_UPDATE.when(acknowledges));
                ((outcomes, removed), event)
            })?;
            removed.propagate(ctx.db, key);
            outcomes
        }
    };
    ctx.reply.array(count);
    outcomes.into_iter().for_each(|outcome| ctx.reply.integer(outcome as i8));
    Ok(())
}

fn check_path(path: Path, stream: &Stream, references: References, count: usize) -> Result {
    let lookups = count.saturating_mul(stream.groups().len());
    if references != References::Keep && is_slow(lookups, 0) { path.slow_write(0) } else { Ok(()) }
}

fn delete_each(
    stream: &mut Stream,
    group: Option<&[u8]>,
    references: References,
    ids: Vec<StreamId>,
) -> (Vec<Outcome>, Removed) {
    let mut removed = Removed::default();
    // These are the IDs that count: all of them for XDELEX, and the pending ones for XACKDEL.
    let mut accepted = Vec::new();
    let delete_one = |id| {
        if let Some(name) = group
            && stream.edit_group(name, |group, _| group.acknowledge(id)) != Some(true)
        {
            return Outcome::Missing;
        }
        accepted.push(id);
        if references == References::Acked && stream.is_referenced(id) {
            return Outcome::StillReferenced;
        }
        let existed = stream.log_mut().delete(id);
        if existed {
            removed.deleted.push(id);
        }
        if existed || group.is_some() { Outcome::Deleted } else { Outcome::Missing }
    };
    let outcomes = ids.into_iter().map(delete_one).collect();
    if references == References::Delete {
        accepted.sort_unstable();
        removed.acknowledged = stream.acknowledge_everywhere(&accepted);
    }
    if let Some(name) = group
        && !accepted.is_empty()
    {
        removed.acknowledged.push((name.into(), accepted));
    }
    (outcomes, removed)
}

/// Parses `[KEEPREF | DELREF | ACKED] IDS numids id...` in any order. Returns the choice, the number
/// of IDs, and the arguments from the first ID on.
fn parse_options(options: Args<'_>) -> Result<(References, usize, Args<'_>)> {
    let mut references = None;
    let mut ids = None;
    let mut at = 0;
    while at < options.len() {
        if options.is(at, "IDS") {
            let count = options.count(at + 1, 1, "Number of IDs must be a positive integer")?;
            at += 2;
            if count > options.len() - at {
                return Err(Error::new(
                    "The `numids` parameter must match the number of arguments",
                ));
            }
            ids = Some((count, options.from(at)));
            at += count;
        } else if references.is_none() {
            references = Some(options.choice(at, References::OPTIONS)?);
            at += 1;
        } else {
            return Err(Error::Syntax);
        }
    }
    let (count, texts) = ids.ok_or(Error::Syntax)?;
    Ok((references.unwrap_or(References::Keep), count, texts))
}
