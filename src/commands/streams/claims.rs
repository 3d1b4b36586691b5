//! XCLAIM and XAUTOCLAIM, which give pending entries to another consumer.

use super::replies::{write_entries, write_ids};
use super::{ConsumerNames, PENDING_ENTRY_BYTES, SLOW_ENTRIES, groups, ids, propagate};
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result, cmd, shown};
use crate::util::time::UnixMillis;
use crate::value::stream::{ConsumerKey, Group, Log, Pending, StreamId};

/// The number of pending entries that XAUTOCLAIM examines for each one that COUNT lets it claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// XCLAIM key group consumer min-idle-time id... [IDLE milliseconds] [TIME unix-milliseconds]
///   [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]
pub fn xclaim(ctx: &mut Ctx, args: Args) -> Result {
    let now = ctx.db.now();
    let names = consumer_names(args);
    groups::find(ctx.db, names.key, names.group, "")?;
    let mut claim = Claim::new(args, "XCLAIM", now)?;
    let wanted = args.from(5).iter().map_while(|id| ids::exact(id).ok());
    let mut last_id = StreamId::ZERO;
    let mut at = 5 + wanted.clone().count();
    while at < args.len() {
        let takes_value = |option| args.is(at, option) && at + 1 < args.len();
        let value = |option| {
            let invalid = |_| Error::new(format!("Invalid {option} option argument for XCLAIM"));
            args.integer(at + 1).map_err(invalid)
        };
        // The client's clock may be ahead of ours, so a future or negative time is not an error,
        // and means now. A replayed time is kept, as it came from the primary's clock.
        let delivery_time = |time: i64| {
            if ctx.db.repeats_writes() && time >= 0 {
                UnixMillis(time as u64)
            } else {
                UnixMillis(now.0.min(time as u64))
            }
        };
        if args.is(at, "FORCE") {
            claim.force = true;
        } else if args.is(at, "JUSTID") {
            claim.just_id = true;
        } else {
            if takes_value("IDLE") {
                claim.delivered_at = delivery_time((now.0 as i64).wrapping_sub(value("IDLE")?));
            } else if takes_value("TIME") {
                claim.delivered_at = delivery_time(value("TIME")?);
            } else if takes_value("RETRYCOUNT") {
                claim.deliveries = value("RETRYCOUNT")?.try_into().ok();
            } else if takes_value("LASTID") {
                last_id = ids::exact(&args[at + 1])?;
            } else {
                let option = shown(&args[at]);
                return Err(Error::new(format!("Unrecognized XCLAIM option '{option}'")));
            }
            at += 1;
        }
        at += 1;
    }
    groups::as_consumer(ctx.db, names, |group, log, consumer| {
        group.last_delivered_id = group.last_delivered_id.max(last_id);
        wanted.for_each(|id| claim.try_claim(id, group, log, consumer));
    })?;
    claim.propagate(ctx, names);
    claim.write_claimed(ctx, names.key)
}

/// XAUTOCLAIM key group consumer min-idle-time start [COUNT count] [JUSTID]
pub fn xautoclaim(ctx: &mut Ctx, args: Args) -> Result {
    let names = consumer_names(args);
    let mut claim = Claim::new(args, "XAUTOCLAIM", ctx.db.now())?;
    let mut ids = ids::range(&args[5], b"+")?;
    let mut limit = 100;
    let mut at = 6;
    while at < args.len() {
        if args.is(at, "COUNT") {
            const BAD_COUNT: &str = "COUNT must be > 0";
            at += 1;
            limit = args.count(at, 1, BAD_COUNT)?;
            if limit > isize::MAX as usize / size_of::<StreamId>() {
                return Err(Error::new(BAD_COUNT));
            }
        } else if args.is(at, "JUSTID") {
            claim.just_id = true;
        } else {
            return Err(Error::Syntax);
        }
        at += 1;
    }
    let pending = groups::find(ctx.db, names.key, names.group, "")?.pending().len();
    let attempts = pending.min(limit * ATTEMPTS_PER_CLAIM);
    if attempts > SLOW_ENTRIES {
        ctx.path.slow_write(pending.min(limit) * PENDING_ENTRY_BYTES)?;
    }
    let cursor = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        let first_pending =
            |group: &Group, ids| group.pending().range(ids).next().map(|(id, _)| *id);
        for _ in 0..attempts {
            if claim.claimed.len() + claim.deleted.len() >= limit {
                break;
            }
            let Some(id) = first_pending(group, ids.clone()) else { break };
            claim.try_claim(id, group, log, consumer);
            ids = id.greater_ids();
        }
        first_pending(group, ids).unwrap_or(StreamId::ZERO)
    })?;
    claim.propagate(ctx, names);
    let deleted = std::mem::take(&mut claim.deleted);
    ctx.reply.array(3);
    ctx.reply.bulk(cursor.text());
    claim.write_claimed(ctx, names.key)?;
    write_ids(ctx.reply, deleted);
    Ok(())
}

fn consumer_names(args: Args<'_>) -> ConsumerNames<'_> {
    ConsumerNames { key: args.bytes(1), group: args.bytes(2), consumer: args.bytes(3) }
}

/// The options of one XCLAIM or XAUTOCLAIM, and what it has done so far.
#[derive(Default)]
struct Claim {
    now: UnixMillis,
    min_idle_millis: u64,
    /// Whether to claim entries that are not pending, too.
    force: bool,
    /// Whether the reply has only IDs. Such a claim does not count as a delivery.
    just_id: bool,
    /// The delivery time that claimed entries get.
    delivered_at: UnixMillis,
    /// The delivery count that claimed entries get, if RETRYCOUNT gives one.
    deliveries: Option<u64>,

    claimed: Vec<StreamId>,
    /// The entries that were dropped from the pending list, because the stream no longer has them.
    deleted: Vec<StreamId>,
}

impl Claim {
    fn new(args: Args, command: &str, now: UnixMillis) -> Result<Claim> {
        let invalid = |_| Error::new(format!("Invalid min-idle-time argument for {command}"));
        let min_idle_millis = args.integer(4).map_err(invalid)?.max(0) as u64;
        Ok(Claim { now, min_idle_millis, delivered_at: now, ..Claim::default() })
    }

    /// Gives an entry to `consumer` if it has been idle for long enough. If the entry was deleted
    /// from the stream, it is dropped from the pending list instead.
    fn try_claim(&mut self, id: StreamId, group: &mut Group, log: &Log, consumer: ConsumerKey) {
        if log.get(id).is_none() {
            if group.acknowledge(id) {
                self.deleted.push(id);
            }
            return;
        }
        let old_deliveries = match group.pending().get(&id) {
            Some(pending) if pending.has_been_idle(self.min_idle_millis, self.now) => {
                pending.deliveries
            }
            None if self.force => 1,
            _ => return,
        };
        let deliveries = match self.deliveries {
            Some(retry_count) => retry_count,
            None if self.just_id => old_deliveries,
            None => Pending::one_more(old_deliveries),
        };
        group.assign(id, consumer, self.delivered_at, deliveries);
        group.consumer_mut(consumer).active_at = Some(self.now);
        self.claimed.push(id);
    }

    fn propagate(&self, ctx: &mut Ctx, names: ConsumerNames) {
        propagate::claims(ctx.db, names, |_| self.claimed.clone());
        propagate::in_batches(ctx.db, &cmd!["XACK", names.key, names.group], &self.deleted);
    }

    fn write_claimed(self, ctx: &mut Ctx, key: &[u8]) -> Result {
        if self.just_id {
            write_ids(ctx.reply, self.claimed);
        } else {
            let stream = ctx.db.peek_as(key)?.expect("just changed");
            write_entries(ctx.reply, stream, self.claimed);
        }
        Ok(())
    }
}
