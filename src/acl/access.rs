//! Works out which keys and channels a request needs permission for.

use std::ops::Range;

use bitflags::bitflags;

use crate::resp::{Args, CommandSpec, Flags};
use crate::store::lease;

bitflags! {
    /// The permissions of `%R~` and `%W~`. A command that needs neither, such as EXISTS, is
    /// satisfied by any pattern that matches its key.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct KeyPermissions: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// One access to a key or a channel that a request needs.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Key(&'a [u8], KeyPermissions),
    EveryKey(KeyPermissions),
    Channel(&'a [u8]),
    /// A pattern of PSUBSCRIBE. Only a rule with the very same pattern allows it.
    ChannelPattern(&'a [u8]),
}

const READ_EVERY_KEY: Access = Access::EveryKey(KeyPermissions::READ);

impl<'a> Access<'a> {
    /// Returns the access needed to read a key. A copy of a hot key needs the permission to read
    /// its original, and no other.
    pub fn to_read(name: &'a [u8]) -> Access<'a> {
        let originals = std::iter::successors(Some(name), |name| lease::original_of(name));
        Access::Key(originals.last().unwrap_or(name), KeyPermissions::READ)
    }
}

/// Returns the first access of a request that `is_allowed` refuses, and its position among the
/// arguments.
pub fn first_denied<'a>(
    command: &CommandSpec,
    args: Args<'a>,
    is_allowed: impl Fn(Access<'a>) -> bool,
) -> Option<(usize, Access<'a>)> {
    let first_denied_in = |positions: Range<usize>, access: fn(&'a [u8]) -> Access<'a>| {
        positions
            .map(|position| (position, access(args.bytes(position))))
            .find(|(_, access)| !is_allowed(*access))
    };
    match command.name {
        "publish" | "spublish" => first_denied_in(1..2, Access::Channel),
        "subscribe" | "ssubscribe" => first_denied_in(1..args.len(), Access::Channel),
        "psubscribe" => first_denied_in(1..args.len(), Access::ChannelPattern),
        "sunsubscribe" => None,
        "skew|copies" | "copylease|ask" => first_denied_in(2..3, Access::to_read),
        // The stream that follows may write any key.
        "slotmove|import" => first_denied_in(1..2, |_| Access::EveryKey(KeyPermissions::WRITE)),
        _ if command.reads_unnamed_keys(args) && !is_allowed(READ_EVERY_KEY) => {
            Some((1, READ_EVERY_KEY))
        }
        _ => {
            let mut accesses = command.key_positions(args).enumerate().map(|(number, position)| {
                let key = args.bytes(position);
                // A copy cannot be written, so a write that succeeds is to a real key of that name.
                if lease::original_of(key).is_some() && !command.flags.contains(Flags::WRITE) {
                    return (position, Access::to_read(key));
                }
                (position, Access::Key(key, permissions_for(command.key_flags(args, number))))
            });
            accesses.find(|(_, access)| !is_allowed(*access))
        }
    }
}

/// Returns the permissions that the flags of a key specification call for.
fn permissions_for(key_flags: &str) -> KeyPermissions {
    let permission = |flag| match flag {
        "access" => KeyPermissions::READ,
        "insert" | "update" | "delete" => KeyPermissions::WRITE,
        _ => KeyPermissions::empty(),
    };
    key_flags.split(' ').map(permission).collect()
}
