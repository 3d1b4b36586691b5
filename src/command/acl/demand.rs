//! The keys and channels that a request needs rights to, and what it is told if it lacks one.

use std::fmt;
use std::ops::Range;

use bitflags::bitflags;

use super::log::Reason;
use crate::command::spec::{Command, Flags};
use crate::resp::Args;
use crate::store::lease;

/// A denial is kept in the log, so it must not be as large as a key may be.
const MAX_NAME_BYTES: usize = 4096;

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
    command: &Command,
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

/// Why a user may not make a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub reason: Reason,
    pub user: Vec<u8>,
    /// The name of the command, the key or the channel.
    pub object: Vec<u8>,
}

impl Denial {
    pub fn new(reason: Reason, user: &[u8], object: &[u8]) -> Box<Denial> {
        let kept = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        Box::new(Denial { reason, user: kept(user), object: kept(object) })
    }

    /// Names the key or the channel too.
    pub fn in_full(&self) -> Vec<u8> {
        let verb: &[u8] = if self.reason == Reason::Command { b"run" } else { b"access" };
        let (user, object, noun) = (&self.user, &self.object, self.reason.name().as_bytes());
        [b"User ", &user[..], b" has no permissions to ", verb, b" the '", object, b"' ", noun]
            .concat()
    }

    /// For a command that was allowed when it was queued.
    pub fn since_queueing(&self) -> String {
        let what = match self.reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            Reason::Command | Reason::Auth => "execute the command or subcommand",
        };
        format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {what}"
        )
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason {
            Reason::Command => formatter.write_str(&String::from_utf8_lossy(&self.in_full())),
            reason => write!(formatter, "No permissions to access a {}", reason.name()),
        }
    }
}
