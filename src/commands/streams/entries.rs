//! The commands that add, trim and list a stream's entries.

use super::deletion::{References, exact_trim};
use super::idempotency::OriginOption;
use super::replies::EntryRange;
use super::{ids, trim};
use crate::dispatch::Ctx;
use crate::resp::{Arg, Args, Error, Parse, Result, cmd};
use crate::store::{Event, EventClass};
use crate::util::time::UnixMillis;
use crate::value::stream::{Log, Stream, StreamId, Threshold, Trim};

const XTRIM: Event = EventClass::STREAM.event("xtrim");
/// The most bytes that an entry's fields and values may have, since a node's size must fit in 32
/// bits.
const MAX_ENTRY_BYTES: usize = 1 << 30;

/// XADD key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO producer | IDMP producer iid]
///   [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> <field value>...
pub fn xadd(ctx: &mut Ctx, args: Args) -> Result {
    let AddOrTrimOptions { trim, references, origin, may_create, id, id_at } =
        AddOrTrimOptions::parse(ctx, args, true)?;
    let key = &args[1];
    let fields = args.from(id_at + 1);
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(Error::Arity);
    }
    if id == NewId::Exact(StreamId::ZERO) {
        return Err(Error::new("The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && ctx.db.peek(key).is_none() {
        ctx.reply.null();
        return Ok(());
    }
    let entry_bytes: usize = (0..fields.len()).map(|at| fields.paged(at).len()).sum();
    if entry_bytes > MAX_ENTRY_BYTES {
        return Err(Error::new("Elements are too large to be stored"));
    }
    let origin = origin.map(|origin| origin.resolve(fields));
    if let Some(origin) = &origin
        && origin.reply_if_duplicate(ctx, key, id == NewId::Next)?
    {
        return Ok(());
    }
    let now = ctx.db.now();
    let (id, removed) = ctx.db.edit(key, |stream: &mut Stream| {
        if let Err(slow) = trim::check(ctx.path, stream, trim, references) {
            return (Err(slow), None);
        }
        let added = id.after(stream.log().last_id, now).map(|id| {
            stream.log_mut().append(id, fields.iter(), ctx.settings.stream_limits());
            (id, trim::apply(stream, trim, references))
        });
        let event = EventClass::STREAM.event("xadd").when(added.is_ok());
        (added, event)
    })??;
    if removed.count() > 0 {
        ctx.db.notify(key, XTRIM);
    }
    // Redis records only an entry that the stream still has, so the trim must follow the record.
    let trims_in_same_command = references == References::Keep && origin.is_none();
    ctx.db.propagate_each(|db, emit| {
        let mut command = Vec::with_capacity(args.len() + 2);
        command.extend(cmd!["XADD", key]);
        if trims_in_same_command && removed.count() > 0 {
            command.extend(exact_trim(db, key));
        }
        command.push(id.into());
        command.extend((0..fields.len()).map(|at| Arg::from(fields.paged(at))));
        emit(&command);
    });
    if let Some(origin) = &origin {
        origin.record(ctx, key, id)?;
    }
    if !trims_in_same_command {
        removed.propagate(ctx.db, key);
    }
    ctx.reply.bulk(id.text());
    Ok(())
}

/// XTRIM key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]
pub fn xtrim(ctx: &mut Ctx, args: Args) -> Result {
    let AddOrTrimOptions { trim, references, .. } = AddOrTrimOptions::parse(ctx, args, false)?;
    let removed = ctx.db.edit(&args[1], |stream: &mut Stream| {
        if let Err(slow) = trim::check(ctx.path, stream, trim, references) {
            return (Err(slow), None);
        }
        let removed = trim::apply(stream, trim, references);
        let event = XTRIM.when(removed.count() > 0);
        (Ok(removed), event)
    })??;
    removed.propagate(ctx.db, &args[1]);
    ctx.reply.integer(removed.count());
    Ok(())
}

/// The ID argument of XADD.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    /// `*`, for an ID from the clock.
    Next,
    /// `millis-*`, for the next sequence number in that millisecond.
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

    /// Returns the ID for an entry that follows `last_id`, or fails if it would not be greater.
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
        if id < next {
            return Err(Error::new(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            ));
        }
        Ok(id)
    }
}

/// The arguments that follow the key in XTRIM, or in XADD up to and including the ID.
struct AddOrTrimOptions<'a> {
    trim: Option<Trim>,
    references: References,
    origin: Option<OriginOption<'a>>,
    may_create: bool,
    id: NewId,
    /// The position of the ID.
    id_at: usize,
}

impl<'a> AddOrTrimOptions<'a> {
    fn parse(ctx: &Ctx, args: Args<'a>, is_xadd: bool) -> Result<AddOrTrimOptions<'a>> {
        let settings = ctx.settings;
        let syntax = |detail| Err(Error::new(format!("syntax error, {detail}")));
        let amount = |at, error| usize::try_from(args.integer(at)?).map_err(|_| Error::new(error));
        let mut threshold = None;
        let mut is_approximate = false;
        let mut limit = None;
        let mut references = None;
        let mut origin = None;
        let mut may_create = true;
        let mut id = NewId::Next;
        let mut at = 2;
        while at < args.len() {
            let by_length = args.is(at, "MAXLEN");
            let has_value = at + 1 < args.len();
            if has_value && (by_length || args.is(at, "MINID")) {
                if threshold.is_some() {
                    return syntax("MAXLEN and MINID options at the same time are not compatible");
                }
                if at + 2 < args.len() && matches!(&args[at + 1], b"~" | b"=") {
                    at += 1;
                    is_approximate = args.is(at, "~");
                }
                at += 1;
                threshold = Some(if by_length {
                    Threshold::MaxLen(amount(at, "The MAXLEN argument must be >= 0.")?)
                } else {
                    Threshold::MinId(ids::exact(&args[at])?)
                });
            } else if has_value && args.is(at, "LIMIT") {
                at += 1;
                limit = Some(amount(at, "The LIMIT argument must be >= 0.")?);
            } else if let (None, Ok(given)) = (references, args.choice(at, References::OPTIONS)) {
                references = Some(given);
            } else if !is_xadd {
                return Err(Error::Syntax);
            } else if args.is(at, "NOMKSTREAM") {
                may_create = false;
            } else if let Some(given) = OriginOption::at_start_of(args.from(at)) {
                if origin.replace(given).is_some() {
                    return syntax("IDMP/IDMPAUTO specified multiple times");
                }
                given.check()?;
                at += given.value_count();
            } else {
                id = NewId::parse(&args[at])?;
                // A Redis primary leaves the option in, and gives the ID that it has generated.
                if origin.is_some() && id != NewId::Next && !ctx.db.repeats_writes() {
                    return syntax("IDMP/IDMPAUTO can be used only with auto-generated IDs");
                }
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
            // A Redis primary that rewrites `~` to `=` for its replicas leaves the LIMIT in.
            (_, Some(_)) if !is_approximate && !ctx.db.repeats_writes() => {
                return syntax("LIMIT cannot be used without the special ~ option");
            }
            (_, Some(0)) => usize::MAX,
            (_, Some(limit)) => limit,
            // The default is 100 nodes' worth of entries, within bounds, as in Redis.
            (_, None) if settings.stream_node_max_entries == 0 => 10_000,
            (_, None) => 100 * settings.stream_node_max_entries.min(10_000),
        };
        let approximate = is_approximate.then_some(limit);
        let trim = threshold.map(|threshold| Trim { threshold, approximate });
        let references = references.unwrap_or(References::Keep);
        Ok(AddOrTrimOptions { trim, references, origin, may_create, id, id_at: at })
    }
}

/// XSETID key id [ENTRIESADDED count] [MAXDELETEDID id]
pub fn xsetid(ctx: &mut Ctx, args: Args) -> Result {
    let too_small = |what, than| {
        Err(Error::new(format!("The {what} specified in XSETID is smaller than {than}")))
    };
    let id = ids::exact(&args[2])?;
    let mut entries_added = None;
    let mut max_deleted_id = StreamId::ZERO;
    for at in (3..args.len()).step_by(2) {
        if args.is(at, "ENTRIESADDED") {
            let count = u64::try_from(args.integer(at + 1)?);
            entries_added = Some(count.map_err(|_| Error::new("entries_added must be positive"))?);
        } else if args.is(at, "MAXDELETEDID") {
            max_deleted_id = ids::exact(args.required(at + 1)?)?;
            if id < max_deleted_id {
                return too_small("ID", "the provided max_deleted_entry_id");
            }
        } else {
            return Err(Error::Syntax);
        }
    }
    let log = ctx.db.peek_as::<Stream>(&args[1])?.ok_or(Error::NoSuchKey)?.log();
    // Redis 7.0 lacks this check, so a command that is replayed from it must not fail here.
    if id < log.max_deleted_id && !ctx.db.repeats_writes() {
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
        log.last_id = id;
        if let Some(entries_added) = entries_added {
            log.entries_added = entries_added;
        }
        if max_deleted_id != StreamId::ZERO {
            log.max_deleted_id = max_deleted_id;
        }
        ((), Some(EventClass::STREAM.event("xsetid").quiet()))
    })?;
    ctx.reply.ok();
    Ok(())
}

/// XLEN key
pub fn xlen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.read_as::<Stream>(&args[1])?.map(Stream::log).map_or(0, Log::len));
    Ok(())
}

/// XRANGE key start end [COUNT count]
pub fn xrange(ctx: &mut Ctx, args: Args) -> Result {
    reply_with_range(ctx, args, EntryRange::forward(ids::range(&args[2], &args[3])?, usize::MAX))
}

/// XREVRANGE key end start [COUNT count]
pub fn xrevrange(ctx: &mut Ctx, args: Args) -> Result {
    let ids = ids::range(&args[3], &args[2])?;
    reply_with_range(ctx, args, EntryRange { ids, limit: usize::MAX, newest_first: true })
}

/// Parses the COUNT of XRANGE or XREVRANGE, and replies with the entries in `range`.
fn reply_with_range(ctx: &mut Ctx, args: Args, mut range: EntryRange) -> Result {
    for at in (4..args.len()).step_by(2) {
        if !args.is(at, "COUNT") {
            return Err(Error::Syntax);
        }
        range.limit = args.integer(at + 1)?.max(0) as usize;
    }
    match ctx.db.read_as::<Stream>(&args[1])? {
        None => ctx.reply.array(0),
        Some(_) if range.limit == 0 => ctx.reply.null_array(),
        Some(stream) => {
            range.write(ctx.reply, stream);
        }
    }
    Ok(())
}
