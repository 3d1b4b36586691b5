//! The keys and channels that a request needs rights to, and what it is told if it lacks one.

use std::ops::Range;

use bitflags::bitflags;

use crate::resp::{Args, CommandSpec, Flags};
use crate::store::lease;

bitflags! {
    /// With neither, any pattern that matches will do, as for EXISTS.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Rights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

#[derive(Clone, Copy)]
pub enum Demand<'a> {
    Key(&'a [u8], Rights),
    EveryKey(Rights),
    Channel(&'a [u8]),
    /// Only the very same pattern grants it.
    ChannelPattern(&'a [u8]),
}

impl<'a> Demand<'a> {
    /// A copy is read by the right to its original, and by no other.
    pub fn to_read(name: &'a [u8]) -> Demand<'a> {
        let originals = std::iter::successors(Some(name), |name| lease::original_of(name));
        Demand::Key(originals.last().unwrap_or(name), Rights::READ)
    }
}

/// The first of a request's demands that `is_met` refuses, and its position.
pub fn first_unmet<'a>(
    command: &CommandSpec,
    args: Args<'a>,
    is_met: impl Fn(Demand<'a>) -> bool,
) -> Option<(usize, Demand<'a>)> {
    let among = |positions: Range<usize>, demand: fn(&'a [u8]) -> Demand<'a>| {
        positions.map(|at| (at, demand(args.bytes(at)))).find(|(_, demand)| !is_met(*demand))
    };
    match command.name {
        "publish" | "spublish" => among(1..2, Demand::Channel),
        "subscribe" | "ssubscribe" => among(1..args.len(), Demand::Channel),
        "psubscribe" => among(1..args.len(), Demand::ChannelPattern),
        "sunsubscribe" => None,
        "skew|copies" | "copylease|ask" => among(2..3, Demand::to_read),
        // The stream that follows may write any key.
        "slotmove|import" => among(1..2, |_| Demand::EveryKey(Rights::WRITE)),
        _ => {
            let demands = command.key_positions(args).enumerate().map(|(number, at)| {
                let key = args.bytes(at);
                // No copy can be written, so a write that gets through is to a real key of that name.
                if lease::original_of(key).is_some() && !command.flags.contains(Flags::WRITE) {
                    return (at, Demand::to_read(key));
                }
                (at, Demand::Key(key, rights_for(command.key_flags(args, number))))
            });
            demands.into_iter().find(|(_, demand)| !is_met(*demand))
        }
    }
}

fn rights_for(key_flags: &str) -> Rights {
    let right = |flag| match flag {
        "access" => Rights::READ,
        "insert" | "update" | "delete" => Rights::WRITE,
        _ => Rights::empty(),
    };
    key_flags.split(' ').map(right).collect()
}
