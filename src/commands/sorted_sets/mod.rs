//! The sorted set commands.

mod add;
mod algebra;
mod members;
mod output;
mod pop;
mod range;

pub use self::add::{AddOptions, add};
pub use self::output::store;
use crate::dispatch::{Command, SlotHandler};
use crate::resp::{Flags, Group};

pub fn commands() -> Vec<Command> {
    let parts = [
        add::commands(),
        algebra::commands(),
        members::commands(),
        pop::commands(),
        range::commands(),
    ];
    Group::SortedSet.of(parts.into_iter().flatten())
}

/// Defines a command that reads the sorted set at its first argument.
pub fn reading(name: &'static str, arity: i32, handler: SlotHandler) -> Command {
    Command::on_slot(name, arity, handler).flags(Flags::READONLY).key(1, "RO access")
}

/// Defines a command that replaces the key at its first argument.
pub fn storing(name: &'static str, arity: i32, handler: SlotHandler) -> Command {
    Command::on_slot(name, arity, handler).flags(Flags::WRITE | Flags::DENYOOM).key(1, "OW update")
}
