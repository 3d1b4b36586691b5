//! Adding, deleting and listing entries.

use super::replies::Span;
use super::{SLOW_ENTRIES, ids};
use crate::dispatch::Ctx;
use crate::resp::{Arg, Args, Error, Parse, Result, cmd};
use crate::store::{Event, EventClass, SlotGuard};
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;
use crate::value::stream::{Log, Stream, StreamId, Threshold, Trim};

const XTRIM: Event = EventClass::STREAM.event("xtrim");
/// A node's size must fit in 32 bits.
const MAX_ENTRY_BYTES: usize = 1 << 30;

pub fn xadd(ctx: &mut Ctx, args: Args) -> Result {
    let Options { trim, may_create, id, end } = Options::parse(ctx, args, true)?;
    let (key, words) = (&args[1], args.from(end + 1));
    if words.is_empty() || words.len() % 2 == 1 {
        return Err(Error::Arity);
    }
    if id == NewId::Exact(StreamId::ZERO) {
        return Err(Error::new("The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && ctx.db.peek(key).is_none() {
        ctx.reply.null();
        return Ok(());
    }
    if (0..words.len()).map(|at| words.paged(at).len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::new("Elements are too large to be stored"));
    }
    let now = ctx.db.now();
    let (id, trimmed) = ctx.db.edit(key, |stream: &mut Stream| {
        let added = id.after(stream.log().last_id, now).map(|id| {
            let log = stream.log_mut();
            log.append(id, words.iter(), ctx.settings.stream_limits());
            (id, trim.map_or(0, |trim| trim_log(log, trim)))
        });
        let event = EventClass::STREAM.event("xadd").when(added.is_ok());
        (added, event)
    })??;
    if trimmed > 0 {
        ctx.db.notify(key, XTRIM);
    }
    ctx.db.propagate_each(|db, record| {
        let mut command = Vec::with_capacity(args.len() + 2);
        command.extend(cmd!["XADD", key]);
        command.extend((trimmed > 0).then(|| exact_trim(db, key)).into_iter().flatten());
        command.push(id.into());
        command.extend((0..words.len()).map(|at| Arg::from(words.paged(at))));
        record(&command);
    });
    ctx.reply.bulk(id.text());
    Ok(())
}

pub fn xtrim(ctx: &mut Ctx, args: Args) -> Result {
    let trim = Options::parse(ctx, args, false)?.trim;
    let trimmed = ctx.db.edit(&args[1], |stream: &mut Stream| {
        let trimmed = trim.map_or(0, |trim| trim_log(stream.log_mut(), trim));
        (trimmed, XTRIM.when(trimmed > 0))
    })?;
    ctx.db.propagate_each(|db, record| {
        record(&[cmd!["XTRIM", &args[1]], exact_trim(db, &args[1])].concat())
    });
    ctx.reply.integer(trimmed);
    Ok(())
}

/// Whole nodes go at once, so only their number counts.
fn trim_log(log: &mut Log, trim: Trim) -> usize {
    let nodes = match trim.threshold {
        _ if log.nodes().len() <= SLOW_ENTRIES => 0,
        Threshold::MaxLen(max) => {
            log.len().saturating_sub(max) / (log.len() / log.nodes().len()).max(1)
        }
        Threshold::MinId(min) => {
            log.nodes().range(StreamId::ZERO..=min).take(SLOW_ENTRIES + 1).count()
        }
    };
    block_in_place_if(nodes > SLOW_ENTRIES, || log.trim(trim))
}

/// The option that trims a stream to what it is now, however its entries are packed.
fn exact_trim(db: &SlotGuard, key: &[u8]) -> [Arg<'static>; 2] {
    let stream: &Stream = db.peek_at(key).ok().flatten().expect("just changed");
    cmd!["MAXLEN", stream.log().len()]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    /// `*`
    Next,
    /// `millis-*`
    NextAt(u64),
    Exact(StreamId),
}

impl NewId {
    fn parse(text: &[u8]) -> Result<NewId> {
        Ok(match text.strip_suffix(b"-*") {
            Some(millis) if !millis.contains(&b'-') => NewId::NextAt(ids::exact(millis)?.millis),
            _ if text == b"*" => NewId::Next,
            _ => NewId::Exact(ids::exact(text)?),
        })
    }

    fn after(self, last_id: StreamId, now: UnixMillis) -> Result<StreamId> {
        let next = last_id.next().ok_or(Error::new(
            "The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match self {
            NewId::Next => next.max(StreamId { millis: now.0, sequence: 0 }),
            NewId::NextAt(millis) if millis == next.millis => next,
            NewId::NextAt(millis) => StreamId { millis, sequence: 0 },
            NewId::Exact(id) => id,
        };
        Some(id).filter(|id| *id >= next).ok_or(Error::new(
            "The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}

/// What follows the key in XTRIM, and in XADD up to the ID.
struct Options {
    trim: Option<Trim>,
    may_create: bool,
    id: NewId,
    /// The position of the ID.
    end: usize,
}

impl Options {
    fn parse(ctx: &Ctx, args: Args, is_xadd: bool) -> Result<Options> {
        let settings = ctx.settings;
        let syntax = |detail| Err(Error::new(format!("syntax error, {detail}")));
        let amount = |at, error| usize::try_from(args.integer(at)?).map_err(|_| Error::new(error));
        let (mut threshold, mut is_approximate, mut limit) = (None, false, None);
        let (mut may_create, mut id, mut at) = (true, NewId::Next, 2);
        while at < args.len() {
            let (by_length, has_value) = (args.is(at, "MAXLEN"), at + 1 < args.len());
            if has_value && (by_length || args.is(at, "MINID")) {
                if threshold.is_some() {
                    return syntax("MAXLEN and MINID options at the same time are not compatible");
                }
                if at + 2 < args.len() && matches!(&args[at + 1], b"~" | b"=") {
                    at += 1;
                    is_approximate = args.is(at, "~");
                }
                at += 1;
                threshold = Some(match by_length {
                    true => Threshold::MaxLen(amount(at, "The MAXLEN argument must be >= 0.")?),
                    false => Threshold::MinId(ids::exact(&args[at])?),
                });
            } else if has_value && args.is(at, "LIMIT") {
                at += 1;
                limit = Some(amount(at, "The LIMIT argument must be >= 0.")?);
            } else if !is_xadd {
                return Err(Error::Syntax);
            } else if args.is(at, "NOMKSTREAM") {
                may_create = false;
            } else {
                id = NewId::parse(&args[at])?;
                break;
            }
            at += 1;
        }
        let limit = match (threshold, limit) {
            (None, Some(1..)) => {
                return syntax("LIMIT cannot be used without specifying a trimming strategy");
            }
            (None, _) if !is_xadd => {
                return syntax("XTRIM must be called with a trimming strategy");
            }
            // A peer that makes a `~` exact for its replicas leaves the LIMIT in.
            (_, Some(_)) if !is_approximate && !ctx.db.is_replaying() => {
                return syntax("LIMIT cannot be used without the special ~ option");
            }
            (_, Some(0)) => usize::MAX,
            (_, Some(limit)) => limit,
            (_, None) if settings.stream_node_max_entries == 0 => 10_000,
            (_, None) => 100 * settings.stream_node_max_entries.min(10_000),
        };
        let approximate = is_approximate.then_some(limit);
        let trim = threshold.map(|threshold| Trim { threshold, approximate });
        Ok(Options { trim, may_create, id, end: at })
    }
}

pub fn xdel(ctx: &mut Ctx, args: Args) -> Result {
    let mut deleted = 0;
    if ctx.db.peek_at::<Stream>(&args[1])?.is_some() {
        let ids = ids::all_exact(args.from(2))?;
        ctx.db.edit(&args[1], |stream: &mut Stream| {
            deleted = ids.filter(|&id| stream.log_mut().delete(id)).count();
            ((), EventClass::STREAM.event("xdel").when(deleted > 0))
        })?;
    }
    ctx.reply.integer(deleted);
    Ok(())
}

pub fn xsetid(ctx: &mut Ctx, args: Args) -> Result {
    let too_small = |what, than| {
        Err(Error::new(format!("The {what} specified in XSETID is smaller than {than}")))
    };
    let (id, mut entries_added, mut max_deleted_id) = (ids::exact(&args[2])?, None, StreamId::ZERO);
    for at in (3..args.len()).step_by(2) {
        if args.choice(at, &[("ENTRIESADDED", true), ("MAXDELETEDID", false)])? {
            let count = u64::try_from(args.integer(at + 1)?);
            entries_added = Some(count.map_err(|_| Error::new("entries_added must be positive"))?);
        } else {
            max_deleted_id = ids::exact(args.required(at + 1)?)?;
            if id < max_deleted_id {
                return too_small("ID", "the provided max_deleted_entry_id");
            }
        }
    }
    let log = ctx.db.peek_at::<Stream>(&args[1])?.ok_or(Error::NoSuchKey)?.log();
    // Redis 7.0 allows it.
    if id < log.max_deleted_id && !ctx.db.is_replaying() {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if log.count(id.greater_ids(), 1) > 0 {
        return too_small("ID", "the target stream top item");
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return too_small("entries_added", "the target stream length");
    }
    ctx.db.edit(&args[1], |stream: &mut Stream| {
        let log = stream.log_mut();
        (log.last_id, log.entries_added) = (id, entries_added.unwrap_or(log.entries_added));
        if max_deleted_id != StreamId::ZERO {
            log.max_deleted_id = max_deleted_id;
        }
        ((), Some(EventClass::STREAM.event("xsetid").quiet()))
    })?;
    ctx.reply.ok();
    Ok(())
}

pub fn xlen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.get::<Stream>(&args[1])?.map(Stream::log).map_or(0, Log::len));
    Ok(())
}

pub fn xrange(ctx: &mut Ctx, args: Args) -> Result {
    list(ctx, args, Span::forward(ids::range(&args[2], &args[3])?, usize::MAX))
}

pub fn xrevrange(ctx: &mut Ctx, args: Args) -> Result {
    let ids = ids::range(&args[3], &args[2])?;
    list(ctx, args, Span { ids, limit: usize::MAX, newest_first: true })
}

fn list(ctx: &mut Ctx, args: Args, mut span: Span) -> Result {
    for at in (4..args.len()).step_by(2) {
        args.choice(at, &[("COUNT", ())])?;
        span.limit = args.integer(at + 1)?.max(0) as usize;
    }
    match ctx.db.get::<Stream>(&args[1])? {
        None => ctx.reply.array(0),
        Some(_) if span.limit == 0 => ctx.reply.null_array(),
        Some(stream) => _ = span.write(ctx.reply, stream),
    }
    Ok(())
}
