//! Looks at a few requests ahead of running them: finds their commands and slots, and has their
//! keys brought into the cache.

use arrayvec::ArrayVec;

use crate::node::Node;
use crate::resp::{Args, CommandSpec, Flags, Group, QueryBuffer};
use crate::slot::Slot;
use crate::store::{Hints, Intent, lease};
use crate::value::hash_key;

/// How many requests, and about how many keys, have their cache misses overlapped.
pub const BATCH_SIZE: usize = 32;

/// A request's command, and the slot of its first key if that has a fixed place and is no copy.
#[derive(Clone, Copy)]
pub struct Plan {
    pub command: Option<&'static CommandSpec>,
    pub slot: Option<Slot>,
}

pub type Plans = ArrayVec<Plan, BATCH_SIZE>;

/// Plans the first of the waiting requests, one at least if there is any.
pub fn plan(node: &Node, query_buffer: &QueryBuffer, plans: &mut Plans) {
    let (mut hints, mut previous) = (Hints::default(), None);
    plans.clear();
    while plans.len() < query_buffer.waiting() && plans.len().max(hints.len()) < BATCH_SIZE {
        let args = query_buffer.request(plans.len());
        let command = node.commands.find(args);
        let slot = command.and_then(|it| hint(node, it, args, &mut hints, &mut previous));
        plans.push(Plan { command, slot });
    }
    if hints.len() > 1 {
        hints.follow(&node.store);
    }
}

/// Gives the slot for the request's plan. `previous` is the first key of the request before.
#[inline]
fn hint<'a>(
    node: &Node,
    command: &CommandSpec,
    args: Args<'a>,
    hints: &mut Hints,
    previous: &mut Option<(&'a [u8], Slot)>,
) -> Option<Slot> {
    let fixed = command.key_range.filter(|_| !command.flags.contains(Flags::MOVABLEKEYS));
    let first = match fixed {
        Some(keys) => keys.first,
        None if command.flags.contains(Flags::RUNS_SCRIPT) && !args.is(2, "0") => 3,
        None => return None,
    };
    let key = args.get(first).filter(|key| lease::original_of(key).is_none())?;
    // The first comparison spares most requests the second.
    let repeated = previous.filter(|(other, _)| other.last() == key.last() && *other == key);
    let slot = repeated.map_or_else(|| Slot::of_key(key), |(_, slot)| slot);
    *previous = Some((key, slot));

    let intent = intent(command, args);
    if repeated.is_none() || intent.member.is_some() {
        hints.add(&node.store, slot, key, intent);
    }
    if let Some(keys) = fixed.filter(|keys| keys.last < 0) {
        let others = (first + keys.step..args.len()).step_by(keys.step).take(hints.room());
        for key in others.filter_map(|position| args.paged(position).flat()) {
            hints.add(&node.store, slot, key, intent);
        }
    }
    fixed.and(Some(slot))
}

/// A guess by the command's family, since a wrong one costs only a needless load.
#[inline]
fn intent(command: &CommandSpec, args: Args<'_>) -> Intent {
    let writes = command.flags.intersects(Flags::WRITE | Flags::RUNS_SCRIPT);
    let member_at = match command.group {
        Group::Hash | Group::Set => Some(2),
        Group::SortedSet => Some(args.len() - 1),
        Group::List | Group::Stream => None,
        _ => return Intent { writes, enters: false, member: None },
    };
    let member_at =
        member_at.filter(|_| command.flags.contains(Flags::PREFETCH_MEMBER) && args.len() > 2);
    let member = member_at.and_then(|position| args.paged(position).flat()).map(hash_key);
    Intent { writes, enters: true, member }
}
