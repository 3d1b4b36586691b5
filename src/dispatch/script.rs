//! Prepares a script to run: takes its locks, and checks it as a whole. `script_host` then runs it.
//!
//! A script that may leave its slot takes the multi-slot lock first, and keeps each slot that it
//! uses. Any other holds just its slot. Neither locks a slot while some of its keys are locked,
//! since their holder needs the slot back to finish, and the script could name any of its keys.

use super::context::NodeCtx;
use super::route::{self, RouteContext};
use super::{admission, arrival_order, node_state};
use crate::node::Node;
use crate::resp::{Args, CommandSpec, Flags, Result, ScriptKind};
use crate::scripting::{CommandNeeds, Needs, ScriptFlags, read_script};
use crate::slot::Slot;

/// A request to run a script or a function.
#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub kind: ScriptKind,
    /// The script's SHA-1, or the function's name.
    pub name: &'a [u8],
    /// What the script's flags and source say that it needs.
    pub needs: &'a Needs,
    /// The whole request, whose keys start at position 3.
    pub args: Args<'a>,
    pub key_count: usize,
}

impl<'a> Script<'a> {
    /// Takes the locks that the script starts with, and checks its keys. It may fail with
    /// `Error::Wait`.
    pub fn lock(self, ctx: &mut NodeCtx) -> Result {
        if ctx.nested {
            return Ok(());
        }
        let commands = self.command_needs(ctx.node);
        if commands.order || ctx.node.store.notifies_writes() {
            arrival_order::catch_up(ctx.node, ctx.session)?;
        }
        if self.key_count == 0 || commands.whole_node || self.needs.may_leave_slot() {
            ctx.locks.try_lock_multi_slot()?;
        }
        let flags = self.flags(ctx.command);
        let Some(slot) = self.slot() else {
            admission::check_memory(ctx.session, flags)?;
            return node_state::check(&ctx.node.store, flags);
        };
        let routing = RouteContext::new(ctx.session, flags).for_transaction_or_script();
        route::check(ctx.locks.try_hold_settled(slot)?, self.keys(), routing)
    }

    /// Returns what the commands named in the script's source need. This is worked out beforehand,
    /// since a script that took the multi-slot lock only when it came to such a command could fail
    /// there, half done.
    fn command_needs(self, node: &Node) -> CommandNeeds {
        *self.needs.of_commands.get_or_init(|| {
            let mut needs = CommandNeeds::default();
            let named = self
                .needs
                .calls
                .named
                .iter()
                .filter_map(|name| node.client_commands.top_level(name));
            for command in named {
                let forms = match &command.subcommands[..] {
                    [] => std::slice::from_ref(command),
                    subcommands => subcommands,
                };
                for form in forms {
                    needs.order |= form.flags.contains(Flags::ORDERED);
                    needs.whole_node |= form.may_span_slots();
                }
            }
            needs
        })
    }

    /// Returns the command flags by which the whole script is checked before it runs.
    fn flags(self, command: &CommandSpec) -> Flags {
        let mut flags = command.flags & Flags::READONLY;
        let Some(declared) = self.needs.flags else {
            return if flags.is_empty() { Flags::MAY_WRITE } else { flags };
        };
        flags.set(Flags::DENYOOM, self.needs_memory());
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags | if self.declares_writes() { Flags::WRITE } else { Flags::READONLY }
    }

    /// Returns whether the script has flags, and `no-writes` is not among them.
    pub(super) fn declares_writes(self) -> bool {
        self.needs.flags.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES))
    }

    /// Returns whether the script is refused outright on a node that is out of memory.
    pub(super) fn needs_memory(self) -> bool {
        self.declares_writes()
            && self.needs.flags.is_some_and(|flags| !flags.contains(ScriptFlags::ALLOW_OOM))
    }

    pub(super) fn keys(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.args.from(3).iter().take(self.key_count)
    }

    pub(super) fn slot(self) -> Option<Slot> {
        self.keys().next().map(Slot::of_key)
    }
}

/// Returns whether a scripting command only reads, as far as the request itself shows.
pub fn only_reads(command: &CommandSpec, args: Args) -> bool {
    let declared = || read_script(&args[1]).ok()?.0;
    command.flags.contains(Flags::READONLY)
        || (command.flags.contains(Flags::TAKES_SOURCE)
            && declared().is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES)))
}
