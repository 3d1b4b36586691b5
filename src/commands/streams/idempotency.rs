//! The options IDMP and IDMPAUTO of XADD, and XCFGSET and XIDMPRECORD.

use std::borrow::Cow;

use xxhash_rust::xxh3::Xxh3Default;

use super::ids;
use crate::config::Settings;
use crate::dispatch::Ctx;
use crate::rdb::as_commands;
use crate::resp::{Args, Error, Parse, Result};
use crate::store::Event;
use crate::value::stream::{Idempotency, IdempotencyLimits, Stream, StreamId};

const UPDATE: Event = Event::UNANNOUNCED.quiet();
/// The most expired records that are removed when one is added. A replica has no other way to lose
/// them.
const EXPIRED_PER_RECORD: usize = 64;

/// Returns a stream's limits. One that has used neither IDMP nor XCFGSET has those of the settings.
pub fn limits_of(stream: &Stream, settings: &Settings) -> IdempotencyLimits {
    let default = IdempotencyLimits {
        seconds: settings.stream_idmp_duration,
        max_size: settings.stream_idmp_maxsize,
    };
    stream.idempotency().map_or(default, Idempotency::limits)
}

/// The option `IDMP producer iid`, or `IDMPAUTO producer`, which has no iid.
#[derive(Clone, Copy)]
pub struct OriginOption<'a> {
    producer: &'a [u8],
    iid: Option<&'a [u8]>,
}

impl<'a> OriginOption<'a> {
    pub fn at_start_of(args: Args<'a>) -> Option<OriginOption<'a>> {
        if args.is(0, "IDMPAUTO") {
            Some(OriginOption { producer: args.get(1)?, iid: None })
        } else if args.is(0, "IDMP") {
            Some(OriginOption { producer: args.get(1)?, iid: Some(args.get(2)?) })
        } else {
            None
        }
    }

    /// Returns the number of arguments after the keyword.
    pub fn value_count(self) -> usize {
        if self.iid.is_some() { 2 } else { 1 }
    }

    /// Refuses an empty producer or iid.
    pub fn check(self) -> Result {
        let problem = match (self.producer, self.iid) {
            (b"", None) => "IDMPAUTO requires a non-empty producer ID",
            (b"", Some(_)) => "IDMP requires a non-empty producer ID",
            (_, Some(b"")) => "IDMP requires a non-empty idempotent ID",
            _ => return Ok(()),
        };
        Err(Error::new(format!("syntax error, {problem}")))
    }

    /// Returns the origin of an entry with these fields and values.
    pub fn resolve(self, fields: Args) -> Origin<'a> {
        let iid = self.iid.map_or_else(|| Cow::Owned(digest(fields).into()), Cow::Borrowed);
        Origin { producer: self.producer, iid }
    }
}

/// Returns the iid that IDMPAUTO gives an entry. It does not depend on the order of the fields.
fn digest(fields: Args) -> [u8; 16] {
    let hash_pair = |at| {
        let mut hasher = Xxh3Default::new();
        hasher.update(&(fields.paged(at).len() as u64).to_le_bytes());
        for piece in fields.paged(at).pieces().chain(fields.paged(at + 1).pieces()) {
            hasher.update(piece);
        }
        hasher.digest128()
    };
    (0..fields.len()).step_by(2).map(hash_pair).fold(0, u128::wrapping_add).to_le_bytes()
}

/// The producer of an entry, and the idempotent ID by which it knows the entry.
pub struct Origin<'a> {
    producer: &'a [u8],
    iid: Cow<'a, [u8]>,
}

impl Origin<'_> {
    /// Returns whether an XADD repeats an earlier one. If so, it counts that and replies with the
    /// earlier entry's ID. `generates_id` says whether the XADD's ID is `*`.
    pub fn reply_if_duplicate(
        &self,
        ctx: &mut Ctx,
        key: &[u8],
        generates_id: bool,
    ) -> Result<bool> {
        let records = ctx.db.peek_as::<Stream>(key)?.and_then(Stream::idempotency);
        let earlier = records.and_then(|it| it.find(self.producer, &self.iid, ctx.db.now()));
        // A Redis primary has decided already, and leaves the `*` only in a duplicate.
        let is_duplicate = if ctx.db.repeats_writes() { generates_id } else { earlier.is_some() };
        if !is_duplicate {
            return Ok(false);
        }
        if records.is_some() {
            let command = edit(ctx, key, |records| {
                records.duplicates = records.duplicates.wrapping_add(1);
                as_commands::set_idempotency_counts(key, records)
            })?;
            ctx.db.propagate(|| command);
        }
        ctx.reply.bulk_or_null(earlier.map(StreamId::text));
        Ok(true)
    }

    /// Records that the entry `id` has this origin, and propagates that.
    pub fn record(&self, ctx: &mut Ctx, key: &[u8], id: StreamId) -> Result {
        let now = ctx.db.now();
        edit(ctx, key, |records| {
            records.expire(now, EXPIRED_PER_RECORD);
            records.record(self.producer, &self.iid, id);
        })?;
        ctx.db.propagate(|| as_commands::record_origin(key, self.producer, &self.iid, id));
        Ok(())
    }
}

/// Runs `change` on the records of a stream that exists. If the stream only now gets limits of its
/// own, they are propagated, since a replica's settings may differ.
fn edit<R>(ctx: &mut Ctx, key: &[u8], change: impl FnOnce(&mut Idempotency) -> R) -> Result<R> {
    let (result, new_limits) = ctx.db.edit(key, |stream: &mut Stream| {
        let limits = limits_of(stream, ctx.settings);
        let new_limits = stream.idempotency().is_none().then_some(limits);
        ((change(stream.idempotency_mut(limits)), new_limits), Some(UPDATE))
    })?;
    if let Some(limits) = new_limits {
        ctx.db.propagate(|| as_commands::set_idempotency_limits(key, limits));
    }
    Ok(result)
}

/// XIDMPRECORD key producer iid id
pub fn xidmprecord(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let origin = Origin { producer: &args[2], iid: Cow::Borrowed(&args[3]) };
    let id = ids::exact(&args[4])?;
    if origin.producer.is_empty() {
        return Err(Error::new("producer ID must be non-empty"));
    }
    if origin.iid.is_empty() {
        return Err(Error::new("idempotent ID must be non-empty"));
    }
    let stream = ctx.db.peek_as::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    // A replayed record may outlive its entry, or replace one that has expired by another clock.
    let mut earlier = None;
    if !ctx.db.repeats_writes() {
        stream.log().get(id).ok_or(Error::new("No such message in stream"))?;
        earlier = stream.idempotency().and_then(|it| it.find(&args[2], &args[3], ctx.db.now()));
    }
    match earlier {
        None => origin.record(ctx, key, id)?,
        Some(earlier) if earlier == id => {}
        Some(_) => {
            return Err(Error::new(
                "IID already exists for this producer with a different stream ID",
            ));
        }
    }
    ctx.reply.ok();
    Ok(())
}

/// XCFGSET key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]
///
/// When it is replayed, it may instead be `XCFGSET key IIDS-COUNTS added duplicates`, which is how
/// Evenkeel passes on the two counts that XINFO shows.
pub fn xcfgset(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let stream = ctx.db.peek_as::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    if ctx.db.repeats_writes() && args.is(2, as_commands::IDEMPOTENCY_COUNTS) {
        let (added, duplicates) = (args.integer(3)?, args.integer(4)?);
        let command = edit(ctx, key, |records| {
            records.added = added as u64;
            records.duplicates = duplicates as u64;
            as_commands::set_idempotency_counts(key, records)
        })?;
        ctx.db.propagate(|| command);
    } else {
        let limits = parse_limits(args.from(2), limits_of(stream, ctx.settings))?;
        edit(ctx, key, |records| records.set_limits(limits))?;
        ctx.db.propagate(|| as_commands::set_idempotency_limits(key, limits));
    }
    ctx.reply.ok();
    Ok(())
}

/// Returns `old` with the changes that the options of XCFGSET make.
fn parse_limits(options: Args, old: IdempotencyLimits) -> Result<IdempotencyLimits> {
    if options.is_empty() {
        return Err(Error::new("At least one parameter must be specified"));
    }
    let mut seconds = None;
    let mut max_size = None;
    for at in (0..options.len()).step_by(2) {
        options.required(at + 1)?;
        let (name, limit, range, unit) = if options.is(at, "IDMP-DURATION") {
            ("IDMP-DURATION", &mut seconds, IdempotencyLimits::SECONDS, "seconds")
        } else if options.is(at, "IDMP-MAXSIZE") {
            ("IDMP-MAXSIZE", &mut max_size, IdempotencyLimits::MAX_SIZES, "entries")
        } else {
            return Err(Error::Syntax);
        };
        if limit.is_some() {
            return Err(Error::new(format!("{name} specified multiple times")));
        }
        *limit = u64::try_from(options.integer(at + 1)?).ok().filter(|it| range.contains(it));
        if limit.is_none() {
            let (least, most) = range.into_inner();
            return Err(Error::new(format!("{name} must be between {least} and {most} {unit}")));
        }
    }
    Ok(IdempotencyLimits {
        seconds: seconds.unwrap_or(old.seconds),
        max_size: max_size.map_or(old.max_size, |size| size as usize),
    })
}
