//! XCLAIM and XAUTOCLAIM: pending entries change hands.

use super::replies::{write_entries, write_ids};
use super::{SLOW_ENTRIES, groups, ids, propagate};
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;
use crate::value::stream::{ConsumerKey, Group, Log, StreamId};

/// XAUTOCLAIM looks at so many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

pub fn xclaim(ctx: &mut Ctx, args: Args) -> Result {
    let (now, names) = (ctx.db.now(), [1, 2, 3].map(|at| args.bytes(at)));
    groups::find(ctx.db, names[0], names[1], "")?;
    let mut claim = Claim::new(args, "XCLAIM", now)?;
    let wanted = args.from(5).iter().map_while(|id| ids::exact(id).ok());
    let (mut last_id, mut at) = (StreamId::ZERO, 5 + wanted.clone().count());
    while at < args.len() {
        let takes_value = |option| args.is(at, option) && at + 1 < args.len();
        let value = |option| {
            let invalid = |_| Error::new(format!("Invalid {option} option argument for XCLAIM"));
            args.integer(at + 1).map_err(invalid)
        };
        // The client's clock may be ahead of ours, so a time that makes no sense is no error.
        let past = |time: i64| match ctx.db.is_replaying() && time >= 0 {
            true => UnixMillis(time as u64),
            false => UnixMillis(now.0.min(time as u64)),
        };
        if args.is(at, "FORCE") {
            claim.forces = true;
        } else if args.is(at, "JUSTID") {
            claim.only_ids = true;
        } else {
            if takes_value("IDLE") {
                claim.delivered_at = past((now.0 as i64).wrapping_sub(value("IDLE")?));
            } else if takes_value("TIME") {
                claim.delivered_at = past(value("TIME")?);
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
        wanted.for_each(|id| claim.attempt(id, group, log, consumer));
    })?;
    claim.record(ctx, names);
    claim.write_claimed(ctx, names[0])
}

pub fn xautoclaim(ctx: &mut Ctx, args: Args) -> Result {
    let names = [1, 2, 3].map(|at| args.bytes(at));
    let mut claim = Claim::new(args, "XAUTOCLAIM", ctx.db.now())?;
    let (mut ids, mut limit, mut at) = (ids::range(&args[5], b"+")?, 100, 6);
    while at < args.len() {
        if args.choice(at, &[("COUNT", true), ("JUSTID", false)])? {
            const NOT_COUNT: &str = "COUNT must be > 0";
            at += 1;
            limit = args.count(at, 1, NOT_COUNT)?;
            if limit > isize::MAX as usize / size_of::<StreamId>() {
                return Err(Error::new(NOT_COUNT));
            }
        } else {
            claim.only_ids = true;
        }
        at += 1;
    }
    let pending = groups::find(ctx.db, names[0], names[1], "")?.pending().len();
    let attempts = pending.min(limit * ATTEMPTS_PER_CLAIM);
    let cursor = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        let first = |group: &Group, ids| group.pending().range(ids).next().map(|(id, _)| *id);
        block_in_place_if(attempts > SLOW_ENTRIES, || {
            for _ in 0..attempts {
                let has_room = claim.claimed.len() + claim.deleted.len() < limit;
                let Some(id) = first(group, ids.clone()).filter(|_| has_room) else { break };
                claim.attempt(id, group, log, consumer);
                ids = id.greater_ids();
            }
        });
        first(group, ids).unwrap_or(StreamId::ZERO)
    })?;
    claim.record(ctx, names);
    let deleted = std::mem::take(&mut claim.deleted);
    ctx.reply.array(3);
    ctx.reply.bulk(cursor.text());
    claim.write_claimed(ctx, names[0])?;
    write_ids(ctx.reply, deleted);
    Ok(())
}

#[derive(Default)]
struct Claim {
    now: UnixMillis,
    min_idle_millis: u64,
    /// Takes entries that are not pending, too.
    forces: bool,
    /// The reply has no fields, so it does not count as a delivery.
    only_ids: bool,
    delivered_at: UnixMillis,
    deliveries: Option<u64>,

    claimed: Vec<StreamId>,
    /// Pending no longer, since the stream has lost them.
    deleted: Vec<StreamId>,
}

impl Claim {
    fn new(args: Args, command: &str, now: UnixMillis) -> Result<Claim> {
        let invalid = |_| Error::new(format!("Invalid min-idle-time argument for {command}"));
        let min_idle_millis = args.integer(4).map_err(invalid)?.max(0) as u64;
        Ok(Claim { now, min_idle_millis, delivered_at: now, ..Claim::default() })
    }

    fn attempt(&mut self, id: StreamId, group: &mut Group, log: &Log, consumer: ConsumerKey) {
        if log.get(id).is_none() {
            return self.deleted.extend(group.acknowledge(id).then_some(id));
        }
        let before = match group.pending().get(&id) {
            Some(it) if self.now.0.saturating_sub(it.delivered_at.0) >= self.min_idle_millis => {
                it.deliveries
            }
            None if self.forces => 1,
            _ => return,
        };
        let deliveries = self.deliveries.unwrap_or(before.wrapping_add(u64::from(!self.only_ids)));
        group.assign(id, consumer, self.delivered_at, deliveries);
        group.consumer_mut(consumer).active_at = Some(self.now);
        self.claimed.push(id);
    }

    fn record(&self, ctx: &mut Ctx, names: [&[u8]; 3]) {
        propagate::claims(ctx.db, names, self.claimed.len(), |_| self.claimed.clone());
        propagate::releases(ctx.db, names, &self.deleted);
    }

    fn write_claimed(self, ctx: &mut Ctx, key: &[u8]) -> Result {
        match self.only_ids {
            true => write_ids(ctx.reply, self.claimed),
            false => {
                write_entries(ctx.reply, ctx.db.peek_at(key)?.expect("just changed"), self.claimed)
            }
        }
        Ok(())
    }
}
