//! Applies a standalone server's command whose keys are in different slots.
//!
//! A stream has only commands that took effect, so their conditions held. Those that treat each key by
//! itself, or move one element, are taken apart, which costs no more than they did. For any other, the
//! keys of other slots are copied into the slot of the key that is written, and the command runs there.

use std::sync::LazyLock;

use super::target::{Request, Target};
use super::{Step, describe_key, failure};
use crate::resp::{Arg, Args, CommandSpec, cmd};
use crate::slot::Slot;

/// For each slot, a number that is a hash tag of it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![0; Slot::COUNT];
    let mut missing = Slot::COUNT;
    let mut number = 0;
    while missing > 0 {
        number += 1;
        let tag = &mut tags[Slot::of_tag(number.to_string().as_bytes()).index()];
        if *tag == 0 {
            *tag = number;
            missing -= 1;
        }
    }
    tags
});

pub async fn apply(
    target: &mut Target,
    database: u64,
    command: &CommandSpec,
    args: Args<'_>,
) -> Step {
    let positions: Vec<_> = command.key_positions(args).collect();
    let on = |position: usize, words: &[Arg]| Request::new(database, &args[position], words);
    match command.name {
        "del" | "unlink" => {
            for at in positions {
                target.write(on(at, &cmd!["UNLINK", &args[at]])).await?;
            }
        }
        "mset" | "msetnx" | "msetex" => {
            let after_pairs = positions.last().map_or(args.len(), |last| last + 2);
            let is_condition = |at| args.is(at, "NX") || args.is(at, "XX");
            let expiry: Vec<_> =
                (after_pairs..args.len()).filter(|&at| !is_condition(at)).collect();
            for at in positions.into_iter().filter(|at| at + 1 < args.len()) {
                let mut set = Vec::from(cmd!["SET", &args[at], args.paged(at + 1)]);
                set.extend(expiry.iter().map(|&option| Arg::from(&args[option])));
                target.write(on(at, &set)).await?;
            }
        }
        "smove" => {
            target.write(on(1, &cmd!["SREM", &args[1], args.paged(3)])).await?;
            target.write(on(2, &cmd!["SADD", &args[2], args.paged(3)])).await?;
        }
        "lmove" | "blmove" | "rpoplpush" | "brpoplpush" => {
            let pop = if args.is(3, "LEFT") { "LPOP" } else { "RPOP" };
            let push = if args.is(4, "RIGHT") { "RPUSH" } else { "LPUSH" };
            let popped = target.read(vec![on(1, &cmd![pop, &args[1]])]).await?.remove(0);
            if !popped.is_nil() {
                target.write(on(2, &cmd![push, &args[2], &popped.bytes()[..]])).await?;
            }
        }
        _ => run_in_one_slot(target, database, command, args, &positions).await?,
    }
    Ok(())
}

/// Runs a command that writes one key, and only reads or deletes its others.
async fn run_in_one_slot(
    target: &mut Target,
    database: u64,
    command: &CommandSpec,
    args: Args<'_>,
    positions: &[usize],
) -> Step {
    let has_flag = |number, flag| command.key_flags(args, number).contains(flag);
    let is_written = |&number: &usize| !has_flag(number, "RO") && !has_flag(number, "delete");
    let written: Vec<_> = (0..positions.len()).filter(is_written).collect();
    let [written] = written[..] else {
        let name = command.name.to_uppercase();
        let key = describe_key(database, &args[positions[0]]);
        return Err(failure(format!("the source ran {name} on {key} and on keys of other slots")));
    };
    let home = &args[positions[written]];
    let slot = Slot::of_key(home);
    let mut words: Vec<_> = (0..args.len()).map(|at| Arg::from(args.paged(at))).collect();
    let mut keys = Vec::new();
    let mut leftovers = Vec::new();
    let all = positions.iter().map(|&at| (database, &args[at]));
    let foreign: Vec<_> = all.filter(|(_, key)| Slot::of_key(key) != slot).collect();
    let mut entries = target.read_entries(&foreign).await?.into_iter();
    for (number, &at) in positions.iter().enumerate() {
        let key = &args[at];
        if Slot::of_key(key) == slot {
            keys.push(key.to_vec());
            continue;
        }
        let copy = format!("{{{}}}evenkeel:import:{number}", TAGS[slot.index()]).into_bytes();
        if let Some(entry) = entries.next().flatten() {
            target.create(database, &entry.copy_as(&copy, entry.deadline())).await?;
        }
        if has_flag(number, "delete") {
            leftovers.push(key.to_vec());
        }
        words[at] = Arg::Owned(copy.clone());
        keys.push(copy.clone());
        leftovers.push(copy);
    }
    let request = Request::new(database, home, &words).with_keys(keys.iter().map(Vec::as_slice));
    target.write(request).await?;
    for key in leftovers {
        target.write(Request::new(database, &key, &cmd!["UNLINK", &key[..]])).await?;
    }
    Ok(())
}
