//! Hot-key copies as clients meet them: their names, and what a request that names one must wait for.

mod lending;

use std::cell::Cell;
use std::time::Duration;

use super::context::NodeCtx;
use super::error::{Error, Result, shown};
use super::parse::Parse;
use super::spec::{Command, Flags};
use crate::cluster::Cluster;
use crate::resp::Args;
use crate::slot::{Slot, SlotSet};
use crate::store::SlotGuard;
use crate::store::lease::{self, Look};
use crate::util::time::Moment;
use crate::util::worker::block_in_place_if;
pub use lending::{LEASE_VERSION, command};

/// How long a read waits for a lease.
const TIMEOUT: Duration = Duration::from_secs(1);

thread_local! {
    static IS_AWAITED: Cell<bool> = const { Cell::new(false) };
}

pub fn skew_command() -> Command {
    Command::on_node("skew|copies", -3, names)
        .flags(Flags::READONLY | Flags::NOSCRIPT)
        .key(2, "RO")
        .tips("nondeterministic_output")
        .doc(
            "key [COUNT count]",
            "Returns names, on different primaries, by which to read a hot key.",
        )
}

/// SKEW COPIES key [COUNT count]
fn names(ctx: &mut NodeCtx, args: Args) -> Result {
    let count = match args.len() {
        3 => usize::MAX,
        5 if args.is(3, "COUNT") => args.count(4, 1, "COUNT must be a positive integer")?,
        _ => return Err(Error::Syntax),
    };
    let key = &args[2];
    if let Some(original) = lease::original_of(key) {
        return Err(read_only(key, original));
    }
    let slot = ctx.enter_slot(args)?.expect("it has a key");
    let bytes = ctx.with_slot(slot, |db| db.peek(key).map_or(0, |entry| entry.memory_bytes()))?;
    ctx.leave_slots();
    if bytes >= ctx.session.settings.skew_copies_max_bytes {
        return Err(too_large(key));
    }
    let homes = homes(&ctx.server.cluster.view(), slot, count)?;
    let tags = block_in_place_if(homes.iter().any(|slots| slots.len() < 256), || {
        let tag_in =
            |slots: &SlotSet| lease::tags_for(key).find(|it| slots.contains(Slot::of_key(it)));
        homes.iter().filter_map(tag_in).collect::<Vec<_>>()
    });
    ctx.reply.array(tags.len());
    let key = key.to_vec();
    ctx.reply.stream_items(tags, move |reply, tag| reply.bulk([&tag[..], &key].concat()));
    Ok(())
}

/// The slots of the primaries that get a copy. The original's owner comes last.
fn homes(cluster: &Cluster, original: Slot, count: usize) -> Result<Vec<SlotSet>> {
    if !cluster.can_have_tenure() {
        return Err(Error::new("copies need most primaries to run Evenkeel"));
    }
    let primaries = cluster.working_primaries().filter(|node| cluster.keeps_copies(node));
    let mut homes: Vec<_> = primaries.map(|node| &node.slots).filter(|it| !it.is_empty()).collect();
    let own = homes.iter().position(|slots| slots.contains(original));
    homes.rotate_left(own.map_or(0, |place| place + 1));
    let others = |slots: &SlotSet| match slots.len() {
        1 => slots.clone(),
        _ => slots - &original.into(),
    };
    Ok(homes.into_iter().take(count).map(others).collect())
}

/// Refuses a request that does more than read, if it names a copy.
pub fn refuse_changes<'k>(db: &SlotGuard, mut keys: impl Iterator<Item = &'k [u8]>) -> Result {
    keys.try_for_each(|key| db.original_of(key).map_or(Ok(()), |it| Err(read_only(key, it))))
}

/// Lets the request see the copies that it names, or fails with `Busy` while it waits for one.
pub fn show<'k>(
    db: &mut SlotGuard,
    keys: impl Iterator<Item = &'k [u8]>,
    parked_at: Option<Moment>,
) -> Result {
    let mut outcome = Ok(());
    // All are asked for at once.
    for key in keys {
        let Some(original) = db.original_of(key) else { continue };
        let now = Moment::now();
        let began = parked_at.unwrap_or(now);
        match db.show_copy(original, began, now) {
            Look::Good(..) => {}
            Look::TooLarge => return Err(too_large(original)),
            Look::Wait(_) if now - began < TIMEOUT => outcome = Err(Error::Busy),
            Look::Wait(why) => {
                let (key, why) = (shown(original), why.unwrap_or("its owner is silent".into()));
                return Err(Error::NoLease(format!("'{key}': {why}")));
            }
        }
    }
    IS_AWAITED.set(outcome.is_err());
    outcome
}

/// Whether the request that has just failed with `Busy` on this thread waits for a copy.
pub fn is_awaited() -> bool {
    IS_AWAITED.take()
}

/// Refuses a transaction or script that reads a copy after it may have changed the original, which it
/// can only reach in the slot that it holds or with the token.
pub fn refuse_own_writes<'k>(mut keys: impl Iterator<Item = &'k [u8]>, has_token: bool) -> Result {
    let is_within_reach = |name| {
        lease::original_of(name)
            .is_some_and(|it| has_token || Slot::of_key(it) == Slot::of_key(name))
    };
    match keys.any(is_within_reach) {
        true => Err(Error::new(
            "A transaction or script that may write the original cannot read its copy",
        )),
        false => Ok(()),
    }
}

fn read_only(name: &[u8], original: &[u8]) -> Error {
    let (name, original) = (shown(name), shown(original));
    Error::new(format!(
        "'{name}' is a copy, which can only be read. Use the original, '{original}'"
    ))
}

fn too_large(key: &[u8]) -> Error {
    Error::new(format!("'{}' is too large to copy: see skew-copies-max-bytes", shown(key)))
}
