//! What the table knows of a command: its arity, flags, handler and manual entry.

mod groups;
mod keys;

use bitflags::bitflags;

pub use self::groups::{Categories, Group};
pub use self::keys::{Begin, Find, KeyRange, KeySpec};
use super::context::{Ctx, NodeCtx};
use super::error::{Error, Result};
use crate::resp::Args;

pub struct Command {
    /// In lower case; `config|get` for a subcommand.
    pub name: &'static str,
    /// Its place among all commands and subcommands, which the registry gives it.
    pub number: usize,
    /// The number of words, or the least number negated.
    pub arity: i32,
    pub handler: Handler,
    pub flags: Flags,
    pub key_specs: Vec<KeySpec>,
    /// The keys of a command whose keys are always in the same places.
    pub key_range: Option<KeyRange>,
    /// For keys whose places depend on the other arguments.
    pub key_finder: Option<fn(Args<'_>) -> Vec<usize>>,
    pub group: Group,
    /// ACL categories that follow from neither the flags nor the group.
    pub categories: Categories,
    pub tips: &'static str,
    /// The arguments: `TOKEN`, `value`, `[optional]`, `<one | of>` and `repeated...`.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub subcommands: Vec<Command>,
}

pub type SlotHandler = fn(&mut Ctx<'_, '_>, Args<'_>) -> Result;
pub type NodeHandler = fn(&mut NodeCtx<'_, '_>, Args<'_>) -> Result;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Runs with the slot of its keys locked and checked.
    Slot(SlotHandler),
    /// Takes the locks that it needs by itself; if `FAST`, none but that of its keys.
    Node(NodeHandler),
}

bitflags! {
    /// COMMAND shows these by name and in this order, up to `ALLOW_BUSY`.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;

        /// Answers with pushes, which CLIENT REPLY does not silence.
        const PUSHES = 1 << 20;
        /// Is no write, but may change data, and so waits while writes are paused.
        const MAY_WRITE = 1 << 21;
        /// Of a request, not a command: it is part of a script that has met the holds already.
        const UNDER_WAY = 1 << 22;
        /// Depends on what other connections have sent, so it lets the other workers catch up first.
        const ORDERED = 1 << 23;
        /// Runs at once inside MULTI.
        const UNQUEUED = 1 << 25;
        /// Runs on a slot that is being moved, whether or not its keys are still here.
        const MOVES_KEYS = 1 << 26;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 27;
        /// Is for nodes and admin commands, so `@read` and `@write` do not grant it.
        const INTERNAL = 1 << 30;
    }
}

impl Command {
    /// A command on keys of one slot.
    pub fn on_slot(name: &'static str, arity: i32, handler: SlotHandler) -> Command {
        Command::new(name, arity, Handler::Slot(handler))
    }

    pub fn on_node(name: &'static str, arity: i32, handler: NodeHandler) -> Command {
        Command::new(name, arity, Handler::Node(handler))
    }

    /// A command made of subcommands, to which this adds HELP.
    pub fn container(
        name: &'static str,
        subcommands: impl IntoIterator<Item = Command>,
    ) -> Command {
        let help = Command::on_node(format!("{name}|help").leak(), 2, help)
            .flags(Flags::LOADING | Flags::STALE)
            .doc("", "Lists the subcommands.");
        let subcommands = subcommands.into_iter().chain([help]).collect();
        Command { subcommands, ..Command::on_node(name, -2, |_, _| Err(Error::Arity)) }
    }

    fn new(name: &'static str, arity: i32, handler: Handler) -> Command {
        Command {
            name,
            number: 0,
            arity,
            handler,
            flags: Flags::empty(),
            key_specs: Vec::new(),
            key_range: None,
            key_finder: None,
            group: Group::Server,
            categories: Categories::empty(),
            tips: "",
            syntax: "",
            summary: "",
            subcommands: Vec::new(),
        }
    }

    pub fn flags(self, flags: Flags) -> Command {
        Command { flags: self.flags | flags, ..self }
    }

    pub fn categories(self, categories: Categories) -> Command {
        Command { categories, ..self }
    }

    /// How a cluster client should send the command, in Redis's words, separated by spaces.
    pub fn tips(self, tips: &'static str) -> Command {
        Command { tips, ..self }
    }

    pub fn doc(self, syntax: &'static str, summary: &'static str) -> Command {
        Command { syntax, summary, ..self }
    }

    pub fn in_group(self, group: Group) -> Command {
        let subcommands =
            self.subcommands.into_iter().map(|command| command.in_group(group)).collect();
        Command { group, subcommands, ..self }
    }

    /// The name without its container's.
    pub fn short_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or(self.name)
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { words >= arity } else { words == arity }
    }

    /// Whether it may lock slots besides that of its keys, so that a transaction needs the token.
    pub fn may_span_slots(&self) -> bool {
        matches!(self.handler, Handler::Node(_)) && !self.flags.contains(Flags::FAST)
    }
}

/// HELP of any container
fn help(ctx: &mut NodeCtx<'_, '_>, args: Args<'_>) -> Result {
    let container = ctx.server.commands.top_level(&args[0]).expect("HELP was found through it");
    let name = container.name.to_uppercase();
    ctx.reply.array(1 + 2 * container.subcommands.len());
    ctx.reply.status(&format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for command in &container.subcommands {
        ctx.reply.status(
            format!("{} {}", command.short_name().to_uppercase(), command.syntax).trim_end(),
        );
        ctx.reply.status(&format!("    {}", command.summary));
    }
    Ok(())
}
