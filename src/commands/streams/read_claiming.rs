//! XREADGROUP with CLAIM, which delivers idle pending entries before the new ones.

use super::replies::{Delivery, write_deliveries};
use super::{ConsumerNames, SLOW_ENTRIES, groups, propagate};
use crate::dispatch::Ctx;
use crate::resp::Result;
use crate::util::time::UnixMillis;
use crate::value::stream::{Group, Log, Pending, StreamId};

/// The least time between two runs of a blocked request whose group has nothing pending.
const LEAST_RECHECK_MILLIS: u64 = 1000;

/// The options that decide what is delivered.
#[derive(Clone, Copy)]
pub struct ClaimingRead {
    pub min_idle_millis: u64,
    pub limit: usize,
    /// Whether new entries become pending. Claimed ones stay pending in any case.
    pub awaits_ack: bool,
}

impl ClaimingRead {
    /// Returns an upper bound on the pending entries that have to be examined. It is exact if they
    /// are few.
    pub fn max_examined(self, group: &Group, log: &Log, now: UnixMillis) -> usize {
        if !group.has_delivery_index() {
            return group.pending().len();
        }
        let mut examined = 0;
        let mut claimed = 0;
        for (id, _) in self.idle(group, now) {
            if claimed == self.limit {
                break;
            }
            examined += 1;
            if examined > SLOW_ENTRIES {
                return group.pending().len();
            }
            claimed += usize::from(log.get(id).is_some());
        }
        examined
    }

    /// Delivers idle entries and then new ones, and returns whether there were any. A pending entry
    /// that the stream no longer has is passed over.
    pub fn deliver(self, ctx: &mut Ctx, names: ConsumerNames) -> Result<bool> {
        let now = ctx.db.now();
        let (deliveries, pending_count) =
            groups::as_consumer(ctx.db, names, |group, log, consumer| {
                group.index_deliveries();
                let claimable = self.idle(group, now).filter(|(id, _)| log.get(*id).is_some());
                let describe = |(id, pending): (StreamId, &Pending)| Delivery {
                    id,
                    idle_millis: now.0.saturating_sub(pending.delivered_at.0),
                    earlier_deliveries: pending.deliveries,
                };
                let mut deliveries: Vec<_> = claimable.take(self.limit).map(describe).collect();
                let claimed_count = deliveries.len();
                let unread = log.range(group.last_delivered_id.greater_ids());
                for entry in unread.take(self.limit - claimed_count) {
                    group.advance(entry.id, log);
                    deliveries.push(Delivery {
                        id: entry.id,
                        idle_millis: 0,
                        earlier_deliveries: 0,
                    });
                }
                let pending_count = if self.awaits_ack { deliveries.len() } else { claimed_count };
                for delivery in &deliveries[..pending_count] {
                    group.assign(
                        delivery.id,
                        consumer,
                        now,
                        Pending::one_more(delivery.earlier_deliveries),
                    );
                }
                if pending_count > 0 {
                    group.consumer_mut(consumer).active_at = Some(now);
                }
                (deliveries, pending_count)
            })?;
        propagate::claims(ctx.db, names, |_| {
            deliveries[..pending_count].iter().map(|delivery| delivery.id).collect()
        });
        let has_delivered = !deliveries.is_empty();
        write_deliveries(ctx.reply, ctx.db.peek_as(names.key)?.expect("just changed"), deliveries);
        Ok(has_delivered)
    }

    /// Returns when a request that has found nothing should look again. XCLAIM and XGROUP SETID wake
    /// nobody, so it does that now and then even if nothing is pending.
    pub fn next_chance(self, group: &Group, now: UnixMillis) -> UnixMillis {
        let idle_until = UnixMillis(now.0.saturating_sub(self.min_idle_millis));
        let due = group.first_delivery_after(idle_until).unwrap_or(UnixMillis::NEVER);
        let due = due.0.saturating_add(self.min_idle_millis);
        let recheck = now.0.saturating_add(self.min_idle_millis.max(LEAST_RECHECK_MILLIS));
        UnixMillis(due.min(recheck))
    }

    fn idle(self, group: &Group, now: UnixMillis) -> impl Iterator<Item = (StreamId, &Pending)> {
        group.longest_idle().take_while(move |(_, it)| it.has_been_idle(self.min_idle_millis, now))
    }
}
