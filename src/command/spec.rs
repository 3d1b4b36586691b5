//! What the table knows of a command: arity, flags, where its keys are, and its manual entry.

use bitflags::bitflags;

use super::context::{Ctx, NodeCtx};
use super::error::{Error, Result};
use super::parse::Parse;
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Bitmap,
    Cluster,
    Connection,
    Generic,
    Geo,
    Hash,
    HyperLogLog,
    List,
    PubSub,
    Scripting,
    Server,
    Set,
    Stream,
    SortedSet,
    String,
    Transactions,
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
        /// Runs at once inside MULTI.
        const UNQUEUED = 1 << 25;
        /// Runs on a slot that is being moved, whether or not its keys are still here.
        const MOVES_KEYS = 1 << 26;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 27;
        /// Is for nodes and admin commands, so `@read` and `@write` do not grant it.
        const INTERNAL = 1 << 30;
    }

    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

/// Where some of a command's keys are, as COMMAND describes it.
#[derive(Clone, Copy)]
pub struct KeySpec {
    /// What the command does with them, such as `RW access update`.
    pub flags: &'static str,
    pub begin: Begin,
    pub find: Find,
}

#[derive(Clone, Copy)]
pub enum Begin {
    At(usize),
    /// After a word that is sought from a position on, or backward from the end if that is negative.
    After(&'static str, i32),
    Unknown,
}

#[derive(Clone, Copy)]
pub enum Find {
    /// The last key is counted from the first, or from the end if negative. A `limit` of 2 means
    /// that only the first half of what remains is keys.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// A number, and then so many keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct KeyRange {
    pub first: usize,
    /// From the end if negative.
    pub last: i32,
    pub step: usize,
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

    /// One key.
    pub fn key(self, position: usize, flags: &'static str) -> Command {
        self.keys(position, 0, 1, flags)
    }

    /// Keys from `position` on; see [`KeySpec`].
    pub fn keys(mut self, position: usize, last: i32, step: usize, flags: &'static str) -> Command {
        let first = self.key_range.map_or(position, |range| range.first);
        self.key_range = Some(KeyRange {
            first,
            last: if last < 0 { last } else { position as i32 + last },
            step,
        });
        self.key_specs.push(KeySpec {
            flags,
            begin: Begin::At(position),
            find: Find::Range { last, step, limit: 0 },
        });
        self
    }

    /// A number at `position`, and then so many keys.
    pub fn counted_keys(mut self, position: usize, flags: &'static str) -> Command {
        self.key_specs.push(KeySpec { flags, begin: Begin::At(position), find: Find::Counted });
        self.flags(Flags::MOVABLEKEYS)
    }

    /// Keys that `finder` locates, and that `spec` describes to clients.
    pub fn movable_keys(mut self, spec: KeySpec, finder: fn(Args<'_>) -> Vec<usize>) -> Command {
        self.key_specs.push(spec);
        Command { key_finder: Some(finder), ..self.flags(Flags::MOVABLEKEYS) }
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

    /// The positions of the keys, in a request of the right arity. A request for which they cannot
    /// be told has none, and its handler must refuse it.
    pub fn key_positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> + Clone + use<> {
        let is_movable = self.flags.contains(Flags::MOVABLEKEYS);
        let found = is_movable.then(|| {
            self.key_finder.map_or_else(|| self.counted_key_positions(args), |find| find(args))
        });
        let fixed = match self.key_range {
            Some(KeyRange { first, last, step }) if !is_movable => {
                let last = if last < 0 {
                    args.len() - last.unsigned_abs() as usize
                } else {
                    last as usize
                };
                (first..last + 1).step_by(step)
            }
            _ => (0..0).step_by(1),
        };
        fixed.chain(found.unwrap_or_default())
    }

    /// What a request does to its key of this number. Only a command's last spec covers several keys.
    pub fn key_flags(&self, args: Args<'_>, number: usize) -> &'static str {
        match self.name {
            "set" if (3..args.len()).any(|position| args.is(position, "GET")) => "RW access update",
            "set" => "OW update",
            "sort" if number == 1 => "OW update",
            "bitfield" if has_only_reads(args) => "RO access",
            "bitfield" => "RW access update",
            _ => self.key_specs[number.min(self.key_specs.len() - 1)].flags,
        }
    }

    fn counted_key_positions(&self, args: Args<'_>) -> Vec<usize> {
        let Some(&KeySpec { begin: Begin::At(position), .. }) = self.key_specs.last() else {
            return Vec::new();
        };
        let count = args.count(position, 1, "").ok().filter(|&count| count < args.len() - position);
        let destination = self.key_range.map(|keys| keys.first);
        count.map_or(Vec::new(), |count| {
            destination.into_iter().chain(position + 1..=position + count).collect()
        })
    }

    pub fn all_categories(&self) -> Categories {
        if self.flags.contains(Flags::INTERNAL) {
            return Categories::ADMIN | Categories::SLOW | Categories::DANGEROUS;
        }
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        let implied = implied.into_iter().filter(|(flag, _)| self.flags.contains(*flag));
        let mut all =
            implied.map(|(_, category)| category).collect::<Categories>() | self.categories;
        // Redis leaves containers out of their group's category, and SORT, which names its types.
        if self.subcommands.is_empty() && !self.categories.contains(Categories::LIST) {
            all |= self.group.describe().1;
        }
        if self.flags.contains(Flags::READONLY) && self.group != Group::Scripting {
            all |= Categories::READ;
        }
        all | if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW }
    }
}

/// Of a request to BITFIELD.
fn has_only_reads(args: Args<'_>) -> bool {
    let mut position = 2;
    while let Ok(words) = args.choice(position, &[("GET", 3), ("OVERFLOW", 2)]) {
        position += words;
    }
    position == args.len()
}

impl Group {
    /// Puts a family's commands in this group.
    pub fn of(self, commands: impl IntoIterator<Item = Command>) -> Vec<Command> {
        commands.into_iter().map(|command| command.in_group(self)).collect()
    }

    /// Its name, and the ACL category that its commands share.
    pub fn describe(self) -> (&'static str, Categories) {
        match self {
            Group::Bitmap => ("bitmap", Categories::BITMAP),
            Group::Cluster => ("cluster", Categories::empty()),
            Group::Connection => ("connection", Categories::CONNECTION),
            Group::Generic => ("generic", Categories::KEYSPACE),
            Group::Geo => ("geo", Categories::GEO),
            Group::Hash => ("hash", Categories::HASH),
            Group::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Group::PubSub => ("pubsub", Categories::empty()),
            Group::Scripting => ("scripting", Categories::SCRIPTING),
            Group::List => ("list", Categories::LIST),
            Group::Set => ("set", Categories::SET),
            Group::Server => ("server", Categories::empty()),
            Group::Stream => ("stream", Categories::STREAM),
            Group::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Group::String => ("string", Categories::STRING),
            Group::Transactions => ("transactions", Categories::TRANSACTION),
        }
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
