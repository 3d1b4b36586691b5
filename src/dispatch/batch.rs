//! Prepares a batch of requests before they run: looks up their commands and slots, and prefetches
//! their keys into the processor's cache.

use arrayvec::ArrayVec;

use crate::node::Node;
use crate::resp::{Args, CommandSpec, Flags, Group, QueryBuffer};
use crate::slot::{Database, Slot};
use crate::store::{PrefetchHints, PrefetchIntent, lease};
use crate::value::hash_key;

/// The number of requests, and roughly of keys, whose cache misses are overlapped.
pub const BATCH_SIZE: usize = 32;

/// What has been looked up for a request before it runs.
#[derive(Clone, Copy)]
pub struct Lookup {
    /// The command, or `None` if it is unknown.
    pub command: Option<&'static CommandSpec>,
    /// The slot of the first key, if that key has a fixed position and is not named like a copy.
    pub slot: Option<Slot>,
}

/// The lookups for the first requests in a query buffer, in their order.
pub type Batch = ArrayVec<Lookup, BATCH_SIZE>;

/// Fills `batch` from the front of `query_buffer`, with at least one request if any is waiting.
pub fn prepare(node: &Node, database: Database, query_buffer: &QueryBuffer, batch: &mut Batch) {
    let mut hints = PrefetchHints::default();
    let mut previous = None;
    batch.clear();
    while batch.len() < query_buffer.request_count() && batch.len().max(hints.len()) < BATCH_SIZE {
        let args = query_buffer.request(batch.len());
        let command = node.client_commands.find(args);
        let slot =
            command.and_then(|command| add_keys(node, command, args, &mut hints, &mut previous));
        batch.push(Lookup { command, slot });
    }
    if hints.len() > 1 {
        hints.prefetch(&node.store, database);
    }
}

/// Adds a request's keys to those to prefetch, and returns the slot for its [`Lookup`]. `previous`
/// is the first key of the request before, with its slot.
#[inline]
fn add_keys<'a>(
    node: &Node,
    command: &CommandSpec,
    args: Args<'a>,
    hints: &mut PrefetchHints,
    previous: &mut Option<(&'a [u8], Slot)>,
) -> Option<Slot> {
    let fixed_keys =
        if command.flags.contains(Flags::MOVABLEKEYS) { None } else { command.key_range };
    let first = match fixed_keys {
        Some(keys) => keys.first,
        None if command.flags.contains(Flags::RUNS_SCRIPT) && !args.is(2, "0") => 3,
        None => return None,
    };
    let key = args.get(first).filter(|key| lease::original_of(key).is_none())?;
    // Comparing the last bytes first spares most requests the whole comparison.
    let repeated = previous.filter(|(other, _)| other.last() == key.last() && *other == key);
    let slot = repeated.map_or_else(|| Slot::of_key(key), |(_, slot)| slot);
    *previous = Some((key, slot));

    let intent = intent(command, args);
    if repeated.is_none() || intent.member.is_some() {
        hints.add(&node.store, slot, key, intent);
    }
    if let Some(keys) = fixed_keys
        && keys.last < 0
    {
        let others =
            (first + keys.step..args.len()).step_by(keys.step).take(hints.remaining_capacity());
        for key in others.filter_map(|position| args.paged(position).flat()) {
            hints.add(&node.store, slot, key, intent);
        }
    }
    if fixed_keys.is_some() { Some(slot) } else { None }
}

/// Guesses what a request does with its key, from its command's group. A wrong guess costs only a
/// needless load.
#[inline]
fn intent(command: &CommandSpec, args: Args<'_>) -> PrefetchIntent {
    let writes = command.flags.intersects(Flags::WRITE | Flags::RUNS_SCRIPT);
    let member_at = match command.group {
        Group::Hash | Group::Set => Some(2),
        Group::SortedSet => Some(args.len() - 1),
        Group::List | Group::Stream => None,
        _ => return PrefetchIntent { writes, reads_collection: false, member: None },
    };
    let names_member = command.flags.contains(Flags::PREFETCH_MEMBER) && args.len() > 2;
    let member = match member_at {
        Some(position) if names_member => args.paged(position).flat().map(hash_key),
        _ => None,
    };
    PrefetchIntent { writes, reads_collection: true, member }
}
