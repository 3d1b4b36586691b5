//! The commands that a selector allows, and the rules that say so.

use super::rule::{BadRule, is_one_word};
use crate::resp::{Args, Categories, CommandSpec, CommandTable, Flags};

/// Redis 7.2 has these and we do not. Rules may name them, so that its ACL files load unchanged.
const ABSENT: &str = "lolwut module|load module|loadex module|unload latency latency|doctor \
    latency|graph latency|help latency|histogram latency|history latency|latest latency|reset \
    memory|doctor memory|malloc-stats memory|purge memory|stats config|rewrite";

#[derive(Clone)]
pub struct Grants {
    starts_with_all: bool,
    /// Those since `+@all` or `-@all`, in lower case, without any that a later one overrides by name.
    rules: Vec<Vec<u8>>,
    /// By command number.
    allowed: Vec<bool>,
    /// Commands, by number, that are allowed only with this first argument.
    first_args: Vec<(usize, Vec<u8>)>,
}

impl Grants {
    pub fn new(commands: &CommandTable, all: bool) -> Grants {
        let allowed = commands.with_subcommands().map(|_| all).collect();
        Grants { starts_with_all: all, rules: Vec::new(), allowed, first_args: Vec::new() }
    }

    /// `rule` starts with `+` or `-`.
    pub fn apply(&mut self, given: &[u8], commands: &CommandTable) -> Result<(), BadRule> {
        let rule = given.to_ascii_lowercase();
        let (allows, name) = (rule[0] == b'+', &rule[1..]);
        let unknown = || BadRule::UnknownName(given.into());
        if name == b"@all" {
            *self = Grants::new(commands, allows);
            return Ok(());
        }
        if let Some(category) = name.strip_prefix(b"@") {
            let category = category_named(category).ok_or_else(unknown)?;
            let all = commands.with_subcommands();
            all.filter(|it| it.all_categories().contains(category))
                .for_each(|it| self.set(it, allows));
        } else if let Some(command) = commands.named(name) {
            self.set(command, allows);
            command.subcommands.iter().for_each(|it| self.set(it, allows));
        } else if !ABSENT.split(' ').any(|absent| absent.as_bytes() == name) {
            let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allows);
            let (parent, argument) = name.split_at(bar.ok_or_else(unknown)?);
            let (command, argument) = (commands.named(parent).ok_or_else(unknown)?, &argument[1..]);
            if command.name.contains('|') {
                return Err(BadRule::FirstArgOfSubcommand);
            } else if argument.is_empty() || !is_one_word(argument) {
                return Err(BadRule::Syntax);
            } else if !command.subcommands.is_empty() {
                return Err(unknown());
            }
            let entry = (command.number, argument.to_vec());
            if !self.first_args.contains(&entry) {
                self.first_args.push(entry);
            }
        }
        let is_overridden = |old: &[u8]| matches!(old.strip_prefix(name), Some([] | [b'|', ..]));
        self.rules.retain(|old| !is_overridden(&old[1..]));
        self.rules.push(rule);
        Ok(())
    }

    fn set(&mut self, command: &CommandSpec, allows: bool) {
        self.allowed[command.number] = allows;
        self.first_args.retain(|(number, _)| *number != command.number);
    }

    pub fn allow(&self, command: &CommandSpec, args: Args<'_>) -> bool {
        let is_given = |first: &[u8]| args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(first));
        self.allowed[command.number]
            || command.flags.contains(Flags::NO_AUTH)
            || self.first_args.iter().any(|(number, it)| *number == command.number && is_given(it))
    }

    pub fn allow_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    pub fn rules(&self) -> Vec<Vec<u8>> {
        let base = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [base.to_vec()].into_iter().chain(self.rules.iter().cloned()).collect()
    }
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    let mut all = Categories::all().iter_names();
    all.find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, it)| it)
}
