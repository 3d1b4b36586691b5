//! What the protocol says of a command: its arity, flags, keys, ACL categories and manual entry.
//!
//! Handlers are not here, so ACL rules and statistics can name commands without knowing how they
//! run.

mod flags;
mod groups;
mod keys;
mod renames;
mod table;
mod unsupported;

pub use self::flags::Flags;
pub use self::groups::{Categories, Group};
pub use self::keys::{BeginSearch, FindKeys, KeyRange, KeySpec};
pub use self::table::CommandTable;
pub use self::unsupported::{is_unsupported_category, why_unsupported};
use super::args::Args;

/// A command or a subcommand, as COMMAND describes it.
pub struct CommandSpec {
    /// The name in lower case, such as `get`, or `config|get` for a subcommand.
    pub name: &'static str,
    /// The command's index among all commands and subcommands, which the table assigns.
    pub id: usize,
    /// The number of arguments, the name included. A negative arity `-n` means at least `n`.
    pub arity: i32,
    pub flags: Flags,
    pub key_specs: Vec<KeySpec>,
    /// The keys that are always at the same positions.
    pub key_range: Option<KeyRange>,
    /// A function that finds keys whose positions depend on the other arguments.
    pub key_finder: Option<fn(Args<'_>) -> Vec<usize>>,
    pub group: Group,
    /// The ACL categories that follow from neither the flags nor the group.
    pub categories: Categories,
    /// Redis's command tips, separated by spaces. They tell a cluster client how to send the
    /// command.
    pub tips: &'static str,
    /// The syntax of the arguments, written as `TOKEN`, `value`, `[optional]`, `<one | of>` and
    /// `repeated...`.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub subcommands: Vec<CommandSpec>,
}

impl CommandSpec {
    /// Returns a command without flags, keys or documentation.
    pub fn new(name: &'static str, arity: i32) -> CommandSpec {
        CommandSpec {
            name,
            id: 0,
            arity,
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

    /// Returns the name without that of its container: `get` for `config|get`.
    pub fn short_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or(self.name)
    }

    /// Returns whether a request with so many arguments, the name included, has the right arity.
    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { arg_count >= arity } else { arg_count == arity }
    }

    /// Returns whether the keys at fixed positions are exactly one.
    #[inline]
    pub fn has_one_key(&self) -> bool {
        self.key_range.is_some_and(|keys| keys.first as i32 == keys.last)
    }

    /// Returns whether it may lock slots besides that of its keys, and so needs the multi-slot lock
    /// inside a transaction or a script.
    pub fn may_span_slots(&self) -> bool {
        self.flags.contains(Flags::LOCKS_ITSELF) && !self.flags.contains(Flags::ONE_SLOT)
    }

    /// Returns whether a request may use another database than the selected one, or select another.
    pub fn may_leave_database(&self, args: Args<'_>) -> bool {
        match self.name {
            "copy" => (3..args.len()).any(|position| args.is(position, "DB")),
            name => name == "move" || self.flags.contains(Flags::SELECTS_DB),
        }
    }

    /// Returns whether it changes more than the keys that it names on this node, as FLUSHALL and
    /// MIGRATE do, so that no undo log can take it back.
    pub fn is_irreversible(&self) -> bool {
        self.flags.contains(Flags::LOCKS_ITSELF)
            && self.flags.intersects(Flags::WRITE | Flags::ADMIN)
            && (self.key_specs.is_empty() || self.flags.contains(Flags::MOVES_KEYS))
    }
}
