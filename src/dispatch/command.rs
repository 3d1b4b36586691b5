//! The builder with which `commands/` defines each command's spec and handler.

use std::collections::HashMap;

use super::context::{Ctx, NodeCtx};
use crate::resp::{
    Args, BeginSearch, Categories, CommandSpec, CommandTable, Error, FindKeys, Flags, Group,
    KeyRange, KeySpec, Result,
};
use crate::store::SlotGuard;

/// A handler that is given the slot of its keys, locked and checked.
pub type SlotHandler = fn(&mut Ctx<'_, '_>, Args<'_>) -> Result;
/// A handler that takes whatever locks it needs by itself.
pub type NodeHandler = fn(&mut NodeCtx<'_, '_>, Args<'_>) -> Result;
/// A function that returns the keys that a request's patterns stand for, given its first key's slot.
pub type PatternExpander = fn(&SlotGuard<'_>, Args<'_>) -> Vec<Vec<u8>>;

/// The function that runs a command.
#[derive(Clone, Copy)]
pub enum Handler {
    Slot(SlotHandler),
    Node(NodeHandler),
}

/// The definition of a command, which is built up by its methods.
pub struct Command {
    spec: CommandSpec,
    handler: Handler,
    expander: Option<PatternExpander>,
    pub subcommands: Vec<Command>,
}

/// The table of all commands, with their handlers.
pub struct Handlers {
    pub table: CommandTable,
    /// The handler of each command and subcommand, indexed by its id.
    pub(super) by_id: Vec<Handler>,
    /// The expander of each command that takes patterns, indexed likewise.
    pub(super) expanders: Vec<Option<PatternExpander>>,
}

impl Handlers {
    pub fn new(commands: impl IntoIterator<Item = Command>) -> Handlers {
        let mut by_name = HashMap::new();
        let specs: Vec<_> =
            commands.into_iter().map(|command| command.split(&mut by_name)).collect();
        let table = CommandTable::new(specs);
        let by_id = table.with_subcommands().map(|spec| by_name[spec.name]);
        let (by_id, expanders) = by_id.unzip();
        Handlers { table, by_id, expanders }
    }

    /// Replaces a command's handler, for the fuzzer.
    #[cfg(any(test, feature = "workbench"))]
    pub fn replace(&mut self, name: &str, handler: NodeHandler) {
        let command = self.table.named(name.as_bytes()).expect("the command exists");
        self.by_id[command.id] = Handler::Node(handler);
    }
}

impl Command {
    /// Defines a command on keys of one slot.
    pub fn on_slot(name: &'static str, arity: i32, handler: SlotHandler) -> Command {
        let spec = CommandSpec::new(name, arity);
        Command { spec, handler: Handler::Slot(handler), expander: None, subcommands: Vec::new() }
    }

    /// Defines a command about the connection or the node, or one that does slow work outside its
    /// slot's lock. Give it `Flags::ONE_SLOT` if it locks no slot but that of its keys.
    pub fn on_node(name: &'static str, arity: i32, handler: NodeHandler) -> Command {
        let spec = CommandSpec { flags: Flags::LOCKS_ITSELF, ..CommandSpec::new(name, arity) };
        Command { spec, handler: Handler::Node(handler), expander: None, subcommands: Vec::new() }
    }

    /// Defines a command that is made of subcommands, to which this adds HELP.
    pub fn container(
        name: &'static str,
        subcommands: impl IntoIterator<Item = Command>,
    ) -> Command {
        let help = Command::on_node(format!("{name}|help").leak(), 2, help)
            .flags(Flags::LOADING | Flags::STALE | Flags::ONE_SLOT)
            .doc("", "Lists the subcommands.");
        let subcommands = subcommands.into_iter().chain([help]).collect();
        Command { subcommands, ..Command::on_node(name, -2, |_, _| Err(Error::Arity)) }
    }

    /// Adds flags.
    pub fn flags(mut self, flags: Flags) -> Command {
        self.spec.flags |= flags;
        self
    }

    /// Sets the ACL categories that follow from neither the flags nor the group.
    pub fn categories(mut self, categories: Categories) -> Command {
        self.spec.categories = categories;
        self
    }

    /// Sets Redis's command tips, separated by spaces. They tell a cluster client how to send the
    /// command.
    pub fn tips(mut self, tips: &'static str) -> Command {
        self.spec.tips = tips;
        self
    }

    /// Sets the command's entry in COMMAND DOCS.
    pub fn doc(mut self, syntax: &'static str, summary: &'static str) -> Command {
        self.spec.syntax = syntax;
        self.spec.summary = summary;
        self
    }

    /// Puts the command and its subcommands in a group.
    pub fn in_group(mut self, group: Group) -> Command {
        self.spec.group = group;
        self.subcommands = group.of(self.subcommands);
        self
    }

    /// Declares one key. `flags` say what the command does with it, as in [`KeySpec`].
    pub fn key(self, position: usize, flags: &'static str) -> Command {
        self.keys(position, 0, 1, flags)
    }

    /// Declares keys from `position` on. `last` is counted from there, or from the end if negative.
    pub fn keys(mut self, position: usize, last: i32, step: usize, flags: &'static str) -> Command {
        self.spec.key_range = Some(KeyRange {
            first: self.spec.key_range.map_or(position, |range| range.first),
            last: if last < 0 { last } else { position as i32 + last },
            step,
        });
        let find = FindKeys::Range { last, step, limit: 0 };
        self.spec.key_specs.push(KeySpec { flags, begin: BeginSearch::At(position), find });
        self
    }

    /// Declares a `numkeys` argument at `position`, which is followed by that many keys.
    pub fn counted_keys(self, position: usize, flags: &'static str) -> Command {
        self.counted_keys_with_step(position, 1, flags)
    }

    /// Like `counted_keys`, for keys that each start a run of `step` arguments.
    pub fn counted_keys_with_step(
        mut self,
        position: usize,
        step: usize,
        flags: &'static str,
    ) -> Command {
        self.spec.key_specs.push(KeySpec {
            flags,
            begin: BeginSearch::At(position),
            find: FindKeys::Counted { step },
        });
        self.flags(Flags::MOVABLEKEYS)
    }

    /// Declares keys that `finder` locates, and that `spec` describes to clients.
    pub fn movable_keys(mut self, spec: KeySpec, finder: fn(Args<'_>) -> Vec<usize>) -> Command {
        self.spec.key_specs.push(spec);
        self.spec.key_finder = Some(finder);
        self.flags(Flags::MOVABLEKEYS)
    }

    /// Declares an argument that is no key, but by whose slot clients choose a node. Dispatch sees
    /// no key in it, so the handler checks the route by itself.
    pub fn routed_by(mut self, position: usize) -> Command {
        self.spec.key_finder = Some(|_| Vec::new());
        self.key(position, "not_key")
    }

    /// Declares how to find the keys that a request reads without naming them.
    pub fn unnamed_keys(mut self, expander: PatternExpander) -> Command {
        self.expander = Some(expander);
        self
    }

    /// Returns the spec, and adds the handlers of the command and its subcommands to `handlers`.
    fn split(
        self,
        handlers: &mut HashMap<&'static str, (Handler, Option<PatternExpander>)>,
    ) -> CommandSpec {
        handlers.insert(self.spec.name, (self.handler, self.expander));
        let subcommands =
            self.subcommands.into_iter().map(|subcommand| subcommand.split(handlers)).collect();
        CommandSpec { subcommands, ..self.spec }
    }
}

impl Group {
    /// Puts a family's commands in this group.
    pub fn of(self, commands: impl IntoIterator<Item = Command>) -> Vec<Command> {
        commands.into_iter().map(|command| command.in_group(self)).collect()
    }
}

/// The HELP subcommand of any container.
fn help(ctx: &mut NodeCtx<'_, '_>, args: Args<'_>) -> Result {
    let container = ctx.node.commands.top_level(&args[0]).expect("HELP was found through it");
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
