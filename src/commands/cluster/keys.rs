//! The CLUSTER subcommands about keys.

use super::VARIES;
use crate::commands::common::large_replies::KeyList;
use crate::dispatch::{Command, NodeCtx, QUICK_ELEMENTS};
use crate::resp::{Args, Error, Parse, Result};
use crate::slot::Slot;
use crate::util::worker::block_in_place_if;

pub fn commands() -> Vec<Command> {
    vec![
        Command::on_node("cluster|keyslot", 3, keyslot).doc("key", "Returns the slot of a key."),
        Command::on_node("cluster|countkeysinslot", 3, countkeysinslot)
            .doc("slot", "Counts this node's keys in a slot."),
        Command::on_node("cluster|getkeysinslot", 4, getkeysinslot)
            .tips(VARIES)
            .doc("slot count", "Lists some of this node's keys in a slot."),
    ]
}

/// CLUSTER KEYSLOT key
fn keyslot(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.integer(Slot::of_key(args.bytes(2)).index());
    Ok(())
}

/// CLUSTER COUNTKEYSINSLOT slot
fn countkeysinslot(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = Slot::new(args.integer(2)?).ok_or(Error::new("Invalid slot"))?;
    let count = ctx.with_slot(slot, |db| db.listed_keys().len())?;
    ctx.reply.integer(count);
    Ok(())
}

/// CLUSTER GETKEYSINSLOT slot count
///
/// It lists expired keys too, as Redis does: SETSLOT NODE counts them, and MIGRATE clears them.
fn getkeysinslot(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = Slot::new(args.integer(2)?);
    let count = usize::try_from(args.integer(3)?);
    let (Some(slot), Ok(count)) = (slot, count) else {
        return Err(Error::new("Invalid slot or number of keys"));
    };
    let view = ctx.with_slot(slot, |db| db.listed_keys())?;
    let count = count.min(view.len());
    let is_slow = count > QUICK_ELEMENTS;
    let _permit = if is_slow { ctx.reserve_scratch(count * KeyList::BYTES_PER_KEY)? } else { None };
    let mut keys = KeyList::default();
    block_in_place_if(is_slow, || view.iter().take(count).for_each(|entry| keys.push(entry.key())));
    keys.write(ctx.reply);
    Ok(())
}
