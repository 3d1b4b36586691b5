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
    let key = &args[2];
    if let Some(original) = lease::original_of(key) {
        return Err(copies::read_only(key, original));
    }
    let slot = ctx.enter_slot(args)?.expect("it has a key");
    let bytes = ctx.with_slot(slot, |db| db.peek(key).map_or(0, |entry| entry.memory_bytes()))?;
    ctx.leave_slots();
    if bytes >= ctx.session.settings.skew_copies_max_bytes {
        return Err(copies::too_large(key));
    }
    let homes = homes(&ctx.node.cluster.view(), slot, count)?;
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
    if !cluster.can_have_leader_lease() {
        return Err(Error::new("copies need most primaries to run Evenkeel"));
    }
    let primaries = cluster.working_primaries().filter(|node| cluster.serves_copies(node));
    let mut homes: Vec<_> = primaries.map(|node| &node.slots).filter(|it| !it.is_empty()).collect();
    let own = homes.iter().position(|slots| slots.contains(original));
    homes.rotate_left(own.map_or(0, |place| place + 1));
    let others = |slots: &SlotSet| match slots.len() {
        1 => slots.clone(),
        _ => slots - &original.into(),
    };
    Ok(homes.into_iter().take(count).map(others).collect())
}
