//! SKEW COPIES: the names by which clients read copies of a hot key.

use crate::cluster::Cluster;
use crate::dispatch::{Command, NodeCtx, copies};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::slot::{Slot, SlotSet};
use crate::store::lease;
use crate::util::worker::block_in_place_if;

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
    copies::check_database(ctx.session.modes.database)?;
    let key = &args[2];
    if let Some(original) = lease::original_of(key) {
        return Err(copies::read_only(key, original));
    }
    let slot = ctx.lock_key_slot(args)?.expect("it has a key");
    let bytes = ctx.with_slot(slot, |db| db.peek(key).map_or(0, |entry| entry.memory_bytes()))?;
    ctx.release_locks();
    if bytes >= ctx.session.settings.skew_copies_max_bytes {
        return Err(copies::too_large(key));
    }
    let holders = holders(&ctx.node.cluster.view(), slot, count)?;
    // Finding a hash tag that falls into one of only a few slots takes many tries.
    let is_slow = holders.iter().any(|slots| slots.len() < 256);
    let tags = block_in_place_if(is_slow, || {
        let tag_in =
            |slots: &SlotSet| lease::tags_for(key).find(|tag| slots.contains(Slot::of_key(tag)));
        holders.iter().filter_map(tag_in).collect::<Vec<_>>()
    });
    ctx.reply.array(tags.len());
    let key = key.to_vec();
    ctx.reply.stream_items(tags, move |reply, tag| reply.bulk([&tag[..], &key].concat()));
    Ok(())
}

/// Returns, for each of at most `count` primaries, the slots in which its copy may be. The
/// original's owner comes last, and uses the original's slot only if it has no other.
fn holders(cluster: &Cluster, original: Slot, count: usize) -> Result<Vec<SlotSet>> {
    if !cluster.can_have_leader_lease() {
        return Err(Error::new("copies need most primaries to run Evenkeel"));
    }
    let primaries = cluster.working_primaries().filter(|node| cluster.serves_copies(node));
    let mut holders: Vec<_> =
        primaries.map(|node| &node.slots).filter(|slots| !slots.is_empty()).collect();
    let owner_index = holders.iter().position(|slots| slots.contains(original));
    holders.rotate_left(owner_index.map_or(0, |index| index + 1));
    let without_original = |slots: &SlotSet| match slots.len() {
        1 => slots.clone(),
        _ => slots - &original.into(),
    };
    Ok(holders.into_iter().take(count).map(without_original).collect())
}
